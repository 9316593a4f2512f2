services:
  queue: {image: "${IMAGE}", profiles: [queue], environment: [MODE=$MODE]}
