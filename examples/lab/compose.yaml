services:
  db:
    image: ${REDIS_IMAGE:-redis:7}
    # Every write is on disk before it is acknowledged, so every snapshot has it.
    command: redis-server --dir /data --appendonly yes --appendfsync always --protected-mode no
    volumes: [data:/data]
    healthcheck:
      test: redis-cli ping | grep PONG
      interval: 2s

  migrate:
    image: ${REDIS_IMAGE:-redis:7}
    command: redis-cli -h db rpush rows schema
    depends_on:
      db: {condition: service_healthy}

  app:
    image: ${REDIS_IMAGE:-redis:7}
    command: sleep 2147483647
    depends_on:
      migrate: {condition: service_completed_successfully}

volumes:
  data:
