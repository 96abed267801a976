# Scrapes three nodes. The alert rules expect the job to be named shoal.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: shoal
    # If the nodes have credentials, give a token with the read scope:
    # authorization:
    #   credentials_file: /etc/prometheus/shoal-token
    static_configs:
      - targets: ["shoal-1:8081", "shoal-2:8081", "shoal-3:8081"]
