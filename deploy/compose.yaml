# In this folder:
#   docker compose run --rm rtreg keys /etc/rtreg/keys --name mri.example.org
#   docker compose up -d

name: rtreg
services:
  rtreg:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    restart: unless-stopped
    init: true
    stop_grace_period: 60s
    environment:
      RTREG_CONFIG: /etc/rtreg/rtreg.toml
    ports:
      - "8470:8470"
      - "8471:8471"
    volumes:
      - data:/var/lib/rtreg
      - keys:/etc/rtreg/keys
      - ./rtreg.toml:/etc/rtreg/rtreg.toml:ro
      # - /mnt/scanner:/mnt/scanner:ro
    read_only: true
    tmpfs:
      - /tmp
    shm_size: 512m
    cap_drop:
      - ALL
    security_opt:
      - no-new-privileges:true
    ulimits:
      core: 0
    logging:
      driver: local

volumes:
  data:
  keys:
