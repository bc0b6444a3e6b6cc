# Prometheus alert rules for the relay. docs/monitoring.md says what to do about each alert.
# To test them, run `promtool test rules alerts.test.yml`.
#
# Every process reports the same value for a metric that comes from Redis. So the rules use max, never sum.
# If one Prometheus watches several relays, add the label that tells them apart to each `by (...)`.
groups:
  - name: gitlab-audit-relay
    rules:
      - alert: RelayDown
        expr: absent(relay_redis_up)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No relay process can be scraped
          runbook: docs/monitoring.md#relaydown

      - alert: RelayRedisDown
        expr: relay_redis_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Redis takes no events from {{ $labels.instance }}"
          runbook: docs/monitoring.md#relayredisdown

      - alert: RelayNoWorker
        expr: max(relay_workers) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No worker reports to Redis
          runbook: docs/monitoring.md#relaynoworker

      - alert: RelayRefusingEvents
        expr: sum by (reason) (increase(relay_requests_refused_total{reason=~"no_room|busy|too_large"}[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "Requests are refused as {{ $labels.reason }}, and their events are lost"
          runbook: docs/monitoring.md#relayrefusingevents

      - alert: RelayTokensRefused
        expr: sum(increase(relay_requests_refused_total{reason="unauthorized"}[10m])) > 5
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Requests keep coming with a missing or unknown token
          runbook: docs/monitoring.md#relaytokensrefused

      - alert: RelayHeadersRefused
        expr: sum(increase(relay_requests_refused_total{reason="headers"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Requests are refused because their headers are too many or too long
          runbook: docs/monitoring.md#relayheadersrefused

      - alert: RelaySourceSilent
        expr: time() - max by (source) (relay_source_last_event_timestamp_seconds > 0) > 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.source }} has sent nothing for an hour"
          runbook: docs/monitoring.md#relaysourcesilent

      - alert: RelayInboxBackingUp
        expr: max(relay_inbox_oldest_seconds) > 60 or max(relay_inbox_parked_packs) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Accepted events are not being routed
          runbook: docs/monitoring.md#relayinboxbackingup

      - alert: RelayDestinationMisconfigured
        expr: max by (destination) (relay_destination_held{reason="misconfigured"}) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.destination }} takes no events until its settings are corrected"
          runbook: docs/monitoring.md#relaydestinationmisconfigured

      - alert: RelayBacklogOld
        expr: max by (destination) (relay_backlog_oldest_seconds) > 900
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Events for {{ $labels.destination }} have waited for over 15 minutes"
          runbook: docs/monitoring.md#relaybacklogold

      - alert: RelayDeadLetters
        expr: max by (destination) (relay_dead_letters) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.destination }} has rejected events"
          runbook: docs/monitoring.md#relaydeadletters

      - alert: RelayEventsSkipped
        expr: max by (destination) (relay_replay_needed) == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.destination }} was full and has skipped events"
          runbook: docs/monitoring.md#relayeventsskipped

      - alert: RelaySpoolFilling
        expr: relay_spool_used_ratio > 0.5
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The spool of {{ $labels.instance }} is over half full"
          runbook: docs/monitoring.md#relayspoolfilling

      - alert: RelaySpoolStranded
        expr: max(relay_stranded_spool_bytes) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: A process that is gone has left events on its disk
          runbook: docs/monitoring.md#relayspoolstranded

      - alert: RelayConfigRefused
        expr: relay_config_stale == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has found an error in the changed configuration, and uses the earlier one"
          runbook: docs/monitoring.md#relayconfigrefused

      # This counter does not exist until the first damage, so `increase` misses that one. The `or` catches it.
      - alert: RelayDataDamaged
        expr: >-
          increase(relay_damaged_records_total[1h]) > 0
          or (relay_damaged_records_total > 0 unless relay_damaged_records_total offset 1h)
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has found damaged or missing data"
          runbook: docs/monitoring.md#relaydatadamaged

      - alert: RelayNoIngress
        expr: max(relay_ingresses) == 0 unless max(relay_streaming_sources) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "No ingress reports to Redis. If none runs, events from GitLab are being lost"
          runbook: docs/monitoring.md#relaynoingress

      - alert: RelayBalanceOff
        expr: max(relay_balance_remainder) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The balance cannot account for some events"
          runbook: docs/monitoring.md#relaybalanceoff

      - alert: RelayRedisLostData
        expr: max(relay_redis_gaps) > 0
        labels: {severity: critical}
        annotations:
          summary: "Redis has come back empty or with older data"
          runbook: docs/monitoring.md#relayredislostdata

      - alert: RelayRedisUnsafe
        expr: max(relay_redis_unsafe_settings) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A setting of Redis would lose or block events"
          runbook: docs/monitoring.md#relayredisunsafe

      - alert: RelayDetectionsImpaired
        expr: max(relay_detections_impaired) == 1
        labels: {severity: warning}
        annotations:
          summary: Detections may miss an incident
          runbook: docs/monitoring.md#relaydetectionsimpaired

      - alert: RelayRoutesDiffer
        expr: max by (destination) (relay_routes_differ) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Workers have different routes to {{ $labels.destination }}"
          runbook: docs/monitoring.md#relayroutesdiffer

      - alert: RelayEventsMissed
        expr: max by (destination) (relay_routing_gap) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Routing has left out events that {{ $labels.destination }} should have got"
          runbook: docs/monitoring.md#relayeventsmissed

      - alert: RelayDestinationFillingUp
        expr: min by (destination) (relay_destination_full_in_seconds) < 4 * 3600
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "The backlog of {{ $labels.destination }} will use up its room within four hours"
          runbook: docs/monitoring.md#relaydestinationfillingup

      - alert: RelayEventsSuspect
        expr: max by (destination) (relay_suspect_events) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.destination }} fails on some events while it takes others"
          runbook: docs/monitoring.md#relayeventssuspect

      - alert: RelayEventsInFailureStore
        expr: increase(relay_destination_warnings_total{reason="failure_store"}[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.destination }} put events in Elasticsearch's failure store, not the index"
          runbook: docs/monitoring.md#relayeventsinfailurestore

      - alert: RelayArchiveFaulty
        expr: max by (destination) (relay_archive_verification{outcome="failed"}) == 1
        labels: {severity: critical}
        annotations:
          summary: "The archive of {{ $labels.destination }} has failed its verification"
          runbook: docs/monitoring.md#relayarchivefaulty

      - alert: RelayArchiveUnverified
        expr: max by (destination) (relay_archive_verification{outcome=~"error|overdue"}) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The verification of {{ $labels.destination }} cannot run, or is overdue"
          runbook: docs/monitoring.md#relayarchiveunverified

      - alert: RelayProcessFailing
        expr: relay_notices_failing{reason!~"gitlab_.*"} > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} reports the problem {{ $labels.reason }}"
          runbook: docs/monitoring.md#relayprocessfailing

      - alert: RelayProcessWarning
        expr: relay_notices_warning{reason!~"gitlab_.*"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} reports the problem {{ $labels.reason }}"
          runbook: docs/monitoring.md#relayprocesswarning

      - alert: RelayGitlabStreamBroken
        expr: max by (source, reason) (relay_gitlab_failing{reason=~"destination|canary"}) == 1
        labels: {severity: critical}
        annotations:
          summary: "GitLab does not stream {{ $labels.source }} to the relay: the {{ $labels.reason }} check fails"
          runbook: docs/monitoring.md#relaygitlabstreambroken

      - alert: RelayGitlabApiFailing
        expr: max by (source) (relay_gitlab_failing{reason="api"}) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.source }} cannot be polled or checked through GitLab's API"
          runbook: docs/monitoring.md#relaygitlabapifailing

      - alert: RelayGitlabMissedEvents
        expr: max by (source) (relay_gitlab_warning{reason="missed"}) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The stream of {{ $labels.source }} has missed events that GitLab saved"
          runbook: docs/monitoring.md#relaygitlabmissedevents

      - alert: RelayGitlabWarning
        expr: max by (source, reason) (relay_gitlab_warning{reason!="missed"}) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.reason }} check of GitLab warns for the source {{ $labels.source }}"
          runbook: docs/monitoring.md#relaygitlabwarning
