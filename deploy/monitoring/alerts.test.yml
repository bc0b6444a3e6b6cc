# Each alert is tested at two times. At minute 60, all is well or the trouble was brief, so it must be silent.
# At minute 80, it must fire.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - series: relay_redis_up{instance="a"}
        values: 1x60 stale
    alert_rule_test:
      - {alertname: RelayDown, eval_time: 60m}
      - alertname: RelayDown
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No relay process can be scraped
              runbook: docs/monitoring.md#relaydown

  - interval: 1m
    input_series:
      - series: relay_redis_up{instance="a"}
        values: 1x30 0 1x28 0x30
    alert_rule_test:
      - {alertname: RelayRedisDown, eval_time: 60m}
      - alertname: RelayRedisDown
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: Redis takes no events from a
              runbook: docs/monitoring.md#relayredisdown

  - interval: 1m
    input_series:
      - series: relay_workers{instance="a"}
        values: 2x60 0x30
    alert_rule_test:
      - {alertname: RelayNoWorker, eval_time: 60m}
      - alertname: RelayNoWorker
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No worker reports to Redis
              runbook: docs/monitoring.md#relaynoworker

  - interval: 1m
    input_series:
      - series: relay_requests_refused_total{reason="no_room",instance="a"}
        values: 0x75 1x15
      - series: relay_requests_refused_total{reason="not_found",instance="a"}
        values: 0+1x90
    alert_rule_test:
      - {alertname: RelayRefusingEvents, eval_time: 60m}
      - alertname: RelayRefusingEvents
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical, reason: no_room}
            exp_annotations:
              summary: Requests are refused as no_room, and their events are lost
              runbook: docs/monitoring.md#relayrefusingevents

  - interval: 1m
    input_series:
      - series: relay_requests_refused_total{reason="unauthorized",instance="a"}
        values: 0x54 1x5 1+2x30
    alert_rule_test:
      - {alertname: RelayTokensRefused, eval_time: 60m}
      - alertname: RelayTokensRefused
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Requests keep coming with a missing or unknown token
              runbook: docs/monitoring.md#relaytokensrefused

  - interval: 1m
    input_series:
      - series: relay_requests_refused_total{reason="headers",instance="a"}
        values: 0x75 1x15
    alert_rule_test:
      - {alertname: RelayHeadersRefused, eval_time: 60m}
      - {alertname: RelayRefusingEvents, eval_time: 80m}
      - alertname: RelayHeadersRefused
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Requests are refused because their headers are too many or too long
              runbook: docs/monitoring.md#relayheadersrefused

  - interval: 1m
    input_series:
      - series: relay_source_last_event_timestamp_seconds{source="gitlab",instance="a"}
        values: 600x90
      - series: relay_source_last_event_timestamp_seconds{source="busy",instance="a"}
        values: 1+60x90
      - series: relay_source_last_event_timestamp_seconds{source="new",instance="a"}
        values: 0x90
    alert_rule_test:
      - {alertname: RelaySourceSilent, eval_time: 60m}
      - alertname: RelaySourceSilent
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, source: gitlab}
            exp_annotations:
              summary: gitlab has sent nothing for an hour
              runbook: docs/monitoring.md#relaysourcesilent

  - interval: 1m
    input_series:
      - series: relay_inbox_oldest_seconds{instance="a"}
        values: 0x90
      - series: relay_inbox_parked_packs{instance="a"}
        values: 0x60 1x30
    alert_rule_test:
      - {alertname: RelayInboxBackingUp, eval_time: 60m}
      - alertname: RelayInboxBackingUp
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Accepted events are not being routed
              runbook: docs/monitoring.md#relayinboxbackingup

  - interval: 1m
    input_series:
      - series: relay_inbox_oldest_seconds{instance="a"}
        values: 0x60 60+60x30
    alert_rule_test:
      - {alertname: RelayInboxBackingUp, eval_time: 60m}
      - alertname: RelayInboxBackingUp
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Accepted events are not being routed
              runbook: docs/monitoring.md#relayinboxbackingup

  - interval: 1m
    input_series:
      - series: relay_destination_held{destination="siem",reason="misconfigured",instance="a"}
        values: 0x60 1x30
      - series: relay_destination_held{destination="siem",reason="retrying",instance="a"}
        values: 1x60 0x30
    alert_rule_test:
      - {alertname: RelayDestinationMisconfigured, eval_time: 60m}
      - alertname: RelayDestinationMisconfigured
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical, destination: siem}
            exp_annotations:
              summary: siem takes no events until its settings are corrected
              runbook: docs/monitoring.md#relaydestinationmisconfigured

  - interval: 1m
    input_series:
      - series: relay_backlog_oldest_seconds{destination="siem",instance="a"}
        values: 600x60 660+60x30
      - series: relay_backlog_oldest_seconds{destination="siem",instance="b"}
        values: 600x60 660+60x30
    alert_rule_test:
      - {alertname: RelayBacklogOld, eval_time: 60m}
      - alertname: RelayBacklogOld
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, destination: siem}
            exp_annotations:
              summary: Events for siem have waited for over 15 minutes
              runbook: docs/monitoring.md#relaybacklogold

  - interval: 1m
    input_series:
      - series: relay_dead_letters{destination="siem",instance="a"}
        values: 0x60 3x30
    alert_rule_test:
      - {alertname: RelayDeadLetters, eval_time: 60m}
      - alertname: RelayDeadLetters
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, destination: siem}
            exp_annotations:
              summary: siem has rejected events
              runbook: docs/monitoring.md#relaydeadletters

  - interval: 1m
    input_series:
      - series: relay_replay_needed{destination="siem",instance="a"}
        values: 0x60 1x30
    alert_rule_test:
      - {alertname: RelayEventsSkipped, eval_time: 60m}
      - alertname: RelayEventsSkipped
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical, destination: siem}
            exp_annotations:
              summary: siem was full and has skipped events
              runbook: docs/monitoring.md#relayeventsskipped

  - interval: 1m
    input_series:
      - series: relay_spool_used_ratio{instance="a"}
        values: 0+0.008x90
    alert_rule_test:
      - {alertname: RelaySpoolFilling, eval_time: 60m}
      - alertname: RelaySpoolFilling
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: The spool of a is over half full
              runbook: docs/monitoring.md#relayspoolfilling

  - interval: 1m
    input_series:
      - series: relay_stranded_spool_bytes{instance="a"}
        values: 0x55 4096x35
    alert_rule_test:
      - {alertname: RelaySpoolStranded, eval_time: 60m}
      - alertname: RelaySpoolStranded
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: A process that is gone has left events on its disk
              runbook: docs/monitoring.md#relayspoolstranded

  - interval: 1m
    input_series:
      - series: relay_config_stale{instance="a"}
        values: 0x60 1x30
    alert_rule_test:
      - {alertname: RelayConfigRefused, eval_time: 60m}
      - alertname: RelayConfigRefused
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a has found an error in the changed configuration, and uses the earlier one
              runbook: docs/monitoring.md#relayconfigrefused

  - interval: 1m
    input_series:
      - series: relay_damaged_records_total{reason="spool",instance="a"}
        values: _x70 1x20
    alert_rule_test:
      - {alertname: RelayDataDamaged, eval_time: 60m}
      - alertname: RelayDataDamaged
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, reason: spool}
            exp_annotations:
              summary: a has found damaged or missing data
              runbook: docs/monitoring.md#relaydatadamaged

  - interval: 1m
    input_series:
      - series: relay_ingresses{instance="a"}
        values: 2x60 0x30
    alert_rule_test:
      - {alertname: RelayNoIngress, eval_time: 60m}
      - alertname: RelayNoIngress
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No ingress reports to Redis. If none runs, events from GitLab are being lost
              runbook: docs/monitoring.md#relaynoingress

  - interval: 1m
    input_series:
      - series: relay_balance_remainder{instance="a"}
        values: 0x30 3 0x28 7x30
    alert_rule_test:
      - {alertname: RelayBalanceOff, eval_time: 60m}
      - alertname: RelayBalanceOff
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: The balance cannot account for some events
              runbook: docs/monitoring.md#relaybalanceoff

  - interval: 1m
    input_series:
      - series: relay_redis_gaps{instance="a"}
        values: 0x60 1x30
    alert_rule_test:
      - {alertname: RelayRedisLostData, eval_time: 60m}
      - alertname: RelayRedisLostData
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Redis has come back empty or with older data
              runbook: docs/monitoring.md#relayredislostdata

  - interval: 1m
    input_series:
      - series: relay_redis_unsafe_settings{instance="a"}
        values: 0x55 1x35
    alert_rule_test:
      - {alertname: RelayRedisUnsafe, eval_time: 60m}
      - alertname: RelayRedisUnsafe
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: A setting of Redis would lose or block events
              runbook: docs/monitoring.md#relayredisunsafe

  - interval: 1m
    input_series:
      - series: relay_detections_impaired{instance="a"}
        values: 0x30 1x30
    alert_rule_test:
      - {alertname: RelayDetectionsImpaired, eval_time: 20m}
      - alertname: RelayDetectionsImpaired
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Detections may miss an incident
              runbook: docs/monitoring.md#relaydetectionsimpaired

  - interval: 1m
    input_series:
      - series: relay_routes_differ{destination="siem",instance="a"}
        values: 0x30 1 1 0x27 1x30
    alert_rule_test:
      - {alertname: RelayRoutesDiffer, eval_time: 60m}
      - alertname: RelayRoutesDiffer
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, destination: siem}
            exp_annotations:
              summary: Workers have different routes to siem
              runbook: docs/monitoring.md#relayroutesdiffer

  - interval: 1m
    input_series:
      - series: relay_routing_gap{destination="siem",instance="a"}
        values: 0x60 1x30
    alert_rule_test:
      - {alertname: RelayEventsMissed, eval_time: 60m}
      - alertname: RelayEventsMissed
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical, destination: siem}
            exp_annotations:
              summary: Routing has left out events that siem should have got
              runbook: docs/monitoring.md#relayeventsmissed

  - interval: 1m
    input_series:
      - series: relay_destination_full_in_seconds{destination="siem",instance="a"}
        values: 90000x60 7000x30
    alert_rule_test:
      - {alertname: RelayDestinationFillingUp, eval_time: 60m}
      - alertname: RelayDestinationFillingUp
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical, destination: siem}
            exp_annotations:
              summary: The backlog of siem will use up its room within four hours
              runbook: docs/monitoring.md#relaydestinationfillingup

  - interval: 1m
    input_series:
      - series: relay_suspect_events{destination="siem",instance="a"}
        values: 0x55 2x35
    alert_rule_test:
      - {alertname: RelayEventsSuspect, eval_time: 60m}
      - alertname: RelayEventsSuspect
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, destination: siem}
            exp_annotations:
              summary: siem fails on some events while it takes others
              runbook: docs/monitoring.md#relayeventssuspect

  - interval: 1m
    input_series:
      - series: relay_destination_warnings_total{destination="siem",reason="failure_store",instance="a"}
        values: 0x60 4x30
    alert_rule_test:
      - {alertname: RelayEventsInFailureStore, eval_time: 60m}
      - alertname: RelayEventsInFailureStore
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, destination: siem, reason: failure_store, instance: a}
            exp_annotations:
              summary: siem put events in Elasticsearch's failure store, not the index
              runbook: docs/monitoring.md#relayeventsinfailurestore

  - interval: 1m
    input_series:
      - series: relay_notices_failing{instance="a",reason="spool_lost"}
        values: 0x30 1 0x28 1x30
    alert_rule_test:
      - {alertname: RelayProcessFailing, eval_time: 60m}
      - alertname: RelayProcessFailing
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, reason: spool_lost}
            exp_annotations:
              summary: a reports the problem spool_lost
              runbook: docs/monitoring.md#relayprocessfailing

  - interval: 1m
    input_series:
      - series: relay_notices_warning{instance="a",reason="restart_needed"}
        values: 0x55 1x35
    alert_rule_test:
      - {alertname: RelayProcessWarning, eval_time: 60m}
      - alertname: RelayProcessWarning
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, reason: restart_needed}
            exp_annotations:
              summary: a reports the problem restart_needed
              runbook: docs/monitoring.md#relayprocesswarning

  - interval: 1m
    input_series:
      - series: relay_gitlab_failing{instance="a",source="gitlab",reason="destination"}
        values: 0x60 1x30
      - series: relay_notices_failing{instance="a",reason="gitlab_destination"}
        values: 0x60 1x30
    alert_rule_test:
      - {alertname: RelayGitlabStreamBroken, eval_time: 31m}
      - {alertname: RelayProcessFailing, eval_time: 80m}
      - alertname: RelayGitlabStreamBroken
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical, source: gitlab, reason: destination}
            exp_annotations:
              summary: "GitLab does not stream gitlab to the relay: the destination check fails"
              runbook: docs/monitoring.md#relaygitlabstreambroken

  - interval: 1m
    input_series:
      - series: relay_gitlab_failing{instance="a",source="gitlab",reason="api"}
        values: 0x30 1 0x26 1x35
      - series: relay_notices_failing{instance="a",reason="gitlab_api"}
        values: 0x30 1 0x26 1x35
    alert_rule_test:
      - {alertname: RelayGitlabApiFailing, eval_time: 31m}
      - {alertname: RelayProcessFailing, eval_time: 80m}
      - alertname: RelayGitlabApiFailing
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical, source: gitlab}
            exp_annotations:
              summary: "gitlab cannot be polled or checked through GitLab's API"
              runbook: docs/monitoring.md#relaygitlabapifailing

  - interval: 1m
    input_series:
      - series: relay_gitlab_warning{instance="a",source="gitlab",reason="missed"}
        values: 0x30 1 0x26 1x35
      - series: relay_notices_warning{instance="a",reason="gitlab_missed"}
        values: 0x30 1 0x26 1x35
    alert_rule_test:
      - {alertname: RelayGitlabMissedEvents, eval_time: 31m}
      - {alertname: RelayProcessWarning, eval_time: 80m}
      - alertname: RelayGitlabMissedEvents
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical, source: gitlab}
            exp_annotations:
              summary: "The stream of gitlab has missed events that GitLab saved"
              runbook: docs/monitoring.md#relaygitlabmissedevents

  - interval: 1m
    input_series:
      - series: relay_gitlab_warning{instance="a",source="gitlab",reason="token"}
        values: 0x30 1 0x26 1x35
      - series: relay_notices_warning{instance="a",reason="gitlab_token"}
        values: 0x30 1 0x26 1x35
    alert_rule_test:
      - {alertname: RelayGitlabWarning, eval_time: 31m}
      - {alertname: RelayProcessWarning, eval_time: 80m}
      - alertname: RelayGitlabWarning
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, source: gitlab, reason: token}
            exp_annotations:
              summary: "The token check of GitLab warns for the source gitlab"
              runbook: docs/monitoring.md#relaygitlabwarning

  - interval: 1m
    input_series:
      - series: relay_ingresses{instance="a"}
        values: 0x10
      - series: relay_streaming_sources{instance="a"}
        values: 0x10
    alert_rule_test:
      - {alertname: RelayNoIngress, eval_time: 10m}

  - interval: 1m
    input_series:
      - series: relay_archive_verification{instance="a",destination="vault",outcome="error"}
        values: 1x10 0x30
      - series: relay_archive_verification{instance="a",destination="vault",outcome="overdue"}
        values: 0x10 1x10 0x19
      - series: relay_archive_verification{instance="a",destination="vault",outcome="failed"}
        values: 0x21 1x19
    alert_rule_test:
      - {alertname: RelayArchiveUnverified, eval_time: 10m}
      - {alertname: RelayArchiveFaulty, eval_time: 20m}
      - alertname: RelayArchiveUnverified
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, destination: vault}
            exp_annotations:
              summary: "The verification of vault cannot run, or is overdue"
              runbook: docs/monitoring.md#relayarchiveunverified
      - alertname: RelayArchiveFaulty
        eval_time: 23m
        exp_alerts:
          - exp_labels: {severity: critical, destination: vault}
            exp_annotations:
              summary: "The archive of vault has failed its verification"
              runbook: docs/monitoring.md#relayarchivefaulty
