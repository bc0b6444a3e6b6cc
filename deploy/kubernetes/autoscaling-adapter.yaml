# Values for the Helm chart of prometheus-adapter, which serves the metrics of autoscaling.yaml.
# Prometheus must scrape the pods' admin port, and add the labels `namespace` and `pod`.
rules:
  external:
    # Every process reports the same shared figure for these three, hence `max`.
    - seriesQuery: relay_backlog_events{namespace!=""}
      resources: &by-namespace
        overrides:
          namespace: {resource: namespace}
      metricsQuery: sum(max by (destination) (<<.Series>>{<<.LabelMatchers>>}))
    - seriesQuery: relay_inbox_requests{namespace!=""}
      resources: *by-namespace
      metricsQuery: max(<<.Series>>{<<.LabelMatchers>>})
    - seriesQuery: relay_stranded_spool_bytes{namespace!=""}
      resources: *by-namespace
      metricsQuery: max(<<.Series>>{<<.LabelMatchers>>})
    - seriesQuery: relay_spool_bytes{namespace!=""}
      resources: *by-namespace
      metricsQuery: sum(<<.Series>>{<<.LabelMatchers>>,pod=~"relay-worker-.*"})
