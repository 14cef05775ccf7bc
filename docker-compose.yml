# Needs REDIS_PASSWORD and QUIETPATH_API_KEYS, in the environment or in .env. See docs/deployment.md.
x-quietpath: &quietpath
  build: .
  env_file: # every QUIETPATH_ setting in it reaches the containers
    - path: .env
      required: false
  init: true
  restart: unless-stopped
  stop_grace_period: 30s
  depends_on:
    redis:
      condition: service_healthy

x-redis-url: &redis-url ${QUIETPATH_REDIS_URL:-redis://:${REDIS_PASSWORD}@redis:6379/0}

services:
  redis:
    image: redis:7.4-alpine
    restart: unless-stopped
    user: redis
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it to letters and digits, such as from openssl rand -hex 24}
    # The password goes in on standard input, since a command line is public.
    command:
      - sh
      - -c
      - |
        exec redis-server - <<CONFIG
        requirepass $$REDISCLI_AUTH
        appendonly yes
        maxmemory ${REDIS_MAXMEMORY:-2gb}
        maxmemory-policy noeviction
        CONFIG
    healthcheck:
      test: ["CMD-SHELL", "redis-cli ping | grep -q PONG"]
      interval: 5s
    volumes:
      - redis:/data

  api:
    <<: *quietpath
    command: ["serve", "--workers", "0"]
    environment:
      QUIETPATH_REDIS_URL: *redis-url
      QUIETPATH_API_KEYS: ${QUIETPATH_API_KEYS:?set it to one or more keys, separated by commas}
      QUIETPATH_HOST: 0.0.0.0 # inside the container; PUBLISH_ON says where the host listens
      QUIETPATH_DATA_DIR: ""
    ports:
      - "${PUBLISH_ON:-127.0.0.1:8000}:${QUIETPATH_PORT:-8000}"

  # One core each: docker compose up --scale worker=8
  worker:
    <<: *quietpath
    command: ["worker"]
    environment:
      QUIETPATH_REDIS_URL: *redis-url
      QUIETPATH_WORKERS: ${QUIETPATH_WORKERS:-1}
      QUIETPATH_API_KEYS: "" # a worker has no use for them
      QUIETPATH_ADMIN_KEYS: ""
    healthcheck:
      disable: true # it has no port; the API's /ready counts the warm workers
    volumes:
      - kernels:/var/cache/quietpath

volumes:
  redis:
  kernels:
