# From the project's top folder: docker build -f deploy/Dockerfile -t vae-server .
FROM python:3.11-slim AS build
WORKDIR /src
COPY requirements.txt ./
RUN python -m venv /opt/vae && /opt/vae/bin/pip install --no-cache-dir -r requirements.txt
COPY pyproject.toml README.md ./
COPY apps apps
COPY client client
COPY vaeproject vaeproject
COPY templates templates
COPY static static
RUN /opt/vae/bin/pip install --no-cache-dir --no-deps .

FROM python:3.11-slim
COPY --from=build /opt/vae /opt/vae
RUN useradd --system --uid 10001 --no-create-home --home-dir /var/lib/vae vae \
    && install -d -m 700 -o vae -g vae /var/lib/vae
USER vae
WORKDIR /var/lib/vae
ENV PATH=/opt/vae/bin:$PATH VAE_DATA_DIR=/var/lib/vae VAE_HOST=0.0.0.0 PYTHONUNBUFFERED=1
EXPOSE 8000 8001
ENTRYPOINT ["vae"]
CMD ["serve"]
