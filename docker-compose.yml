# The film database with a proxy in front, reachable from this machine only.
#
#   docker compose up --build
#   psql postgres://demo:demo@127.0.0.1:6432/films
#   http://127.0.0.1:9432/
services:
  backend:
    image: postgres:17-bookworm
    command: ["postgres", "-c", "wal_level=logical"]
    environment:
      POSTGRES_DB: films
      POSTGRES_PASSWORD: postgres
    volumes:
      - ./sql:/sql:ro
      - ./docker/backend.sql:/docker-entrypoint-initdb.d/backend.sql:ro
    healthcheck:
      # While the data loads, the server listens on its socket but not on TCP.
      test: ["CMD", "pg_isready", "--host=127.0.0.1", "--username=postgres"]
      interval: 2s
      retries: 90

  accache:
    build: .
    depends_on:
      backend:
        condition: service_healthy
    environment:
      PGPASSWORD: accache
    volumes:
      - ./docker/accache.toml:/var/lib/accache/accache.toml:ro
    ports:
      - "127.0.0.1:6432:6432"
      - "127.0.0.1:9432:9432"
    # Reaps the processes of a store that has crashed.
    init: true
    # Open transactions get 20 seconds.
    stop_grace_period: 30s
