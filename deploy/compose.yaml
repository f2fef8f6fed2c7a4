# Copy vae.env.example to .env and fill it in. Then:
#   docker compose up --detach
#   docker compose run --rm web createsuperuser
# Both ports are published on loopback, for a reverse proxy such as nginx.conf.
name: vae

x-vae: &vae
  image: vae-server
  build: { context: .., dockerfile: deploy/Dockerfile }
  env_file: .env
  environment:
    DATABASE_URL: postgresql://vae:${POSTGRES_PASSWORD:?set it in .env}@postgres/vae
    REDIS_URL: redis://redis:6379/0
    VAE_HOST: 0.0.0.0
  volumes: ["files:/var/lib/vae"]
  init: true
  restart: unless-stopped
  stop_grace_period: 15s
  depends_on:
    migrate: { condition: service_completed_successfully }
    redis: { condition: service_healthy }

services:
  migrate:
    <<: *vae
    command: [migrate]
    restart: "no"
    depends_on:
      postgres: { condition: service_healthy }

  web:
    <<: *vae
    command: [serve, --only, web]
    ports: ["127.0.0.1:8000:8000"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/readyz')"]
      interval: 10s

  link:
    <<: *vae
    command: [serve, --only, link]
    ports: ["127.0.0.1:8001:8001"]
    ulimits: { nofile: 131072 }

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
