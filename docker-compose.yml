# One service on port 8000:               docker compose up --build
# Two replicas behind nginx, on port 8080: docker compose --profile replicas up --build proxy
x-service: &service
  build:
    context: .
    args:
      BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim-bookworm}
  environment:
    HARMOPHASE_API_KEY: ${HARMOPHASE_API_KEY:-}
  read_only: true
  # On disk, because large MAT, HDF5 and oscilloscope files pass through it.
  volumes: [/tmp]
  cap_drop: [ALL]
  restart: unless-stopped
  # Longer than HARMOPHASE_SHUTDOWN_SECONDS, so that the requests in hand finish.
  stop_grace_period: 70s

services:
  harmophase:
    <<: *service
    ports: ["${BIND_ADDRESS:-127.0.0.1}:8000:8000"]

  replica-1:
    <<: *service
    profiles: [replicas]

  replica-2:
    <<: *service
    profiles: [replicas]

  proxy:
    image: ${NGINX_IMAGE:-nginx:1.28-alpine}
    profiles: [replicas]
    depends_on:
      replica-1: {condition: service_healthy}
      replica-2: {condition: service_healthy}
    volumes: ["./deploy/nginx.conf:/etc/nginx/nginx.conf:ro"]
    ports: ["${BIND_ADDRESS:-127.0.0.1}:8080:8080"]
    restart: unless-stopped
    stop_grace_period: 70s
