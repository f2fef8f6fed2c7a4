# Copy vae.env.example to .env and fill it in. Then:
#   docker compose up --detach
#   docker compose run --rm web createsuperuser
# To upgrade: docker compose run --rm --build migrate && docker compose up --detach
# From v1, stop web, link, worker and beat first (docs/operators/releases.md).
# Both ports are published on loopback, for a reverse proxy such as nginx.conf.
name: vae

x-vae: &vae
  image: vae-server
  pull_policy: never # No registry has it. The migrate service builds it.
  env_file: .env
  environment:
    DATABASE_URL: postgresql://vae:${POSTGRES_PASSWORD:?set it in .env}@postgres/vae
    REDIS_URL: redis://redis:6379/0
    VAE_HOST: 0.0.0.0
  volumes: ["files:/var/lib/vae"]
  init: true
  restart: unless-stopped
  stop_grace_period: 15s
  logging: { driver: local } # It rotates. Docker's default grows until the disk is full.
  depends_on:
    migrate: { condition: service_completed_successfully }
    redis: { condition: service_healthy }

# Not urllib, which would send it to the HTTP_PROXY in .env.
x-probe: &probe >-
  import http.client, sys;
  connection = http.client.HTTPConnection('127.0.0.1', int(sys.argv[1]), timeout=5);
  connection.request('GET', sys.argv[2]);
  sys.exit(connection.getresponse().status != 200)

services:
  migrate:
    <<: *vae
    # Here alone: several services that build one tag at once fail, or replace each other's image.
    build: { context: .., dockerfile: deploy/Dockerfile }
    pull_policy: build
    command: [migrate]
    restart: "no"
    depends_on:
      postgres: { condition: service_healthy }

  web:
    <<: *vae
    command: [serve, --only, web]
    ports: ["127.0.0.1:8000:8000"]
    healthcheck:
      test: [CMD, python, -c, *probe, "8000", /readyz]
      interval: 10s
      start_period: 30s

  link:
    <<: *vae
    command: [serve, --only, link]
    ports: ["127.0.0.1:8001:8001"]
    ulimits: { nofile: 131072 }
    healthcheck:
      test: [CMD, python, -c, *probe, "8001", /healthz]
      interval: 10s
      start_period: 30s

  worker:
    <<: *vae
    command: [serve, --only, worker]

  beat:
    <<: *vae
    command: [serve, --only, beat]

  postgres:
    image: postgres:15
    environment:
      POSTGRES_USER: vae
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD}
    volumes: ["database:/var/lib/postgresql/data"]
    shm_size: 256m
    restart: unless-stopped
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, vae]
      interval: 2s
      retries: 30

  redis:
    image: redis:7
    command: [redis-server, --save, ""]
    restart: unless-stopped
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 2s

volumes:
  database:
  files:
