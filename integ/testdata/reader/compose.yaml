services:
  app: {image: "${IMAGE}"}
  db: {image: "${IMAGE}"}
