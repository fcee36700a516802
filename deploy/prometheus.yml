# Scrapes one proxy. For a cluster, list every node; with tls.admin, add `scheme: https` and `tls_config`.
rule_files:
  - alerts.yml
scrape_configs:
  - job_name: flowprism
    static_configs:
      - targets: ['127.0.0.1:9653']
