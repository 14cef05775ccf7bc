# Any image with python3 (3.11 or later) and its venv module will do.
ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS build
WORKDIR /source
COPY requirements.lock ./
RUN python3 -m venv /opt/quietpath \
    && /opt/quietpath/bin/pip install --no-cache-dir --requirement requirements.lock
COPY pyproject.toml README.md ./
COPY app app
COPY workers workers
COPY quietpath quietpath
RUN /opt/quietpath/bin/pip install --no-cache-dir --no-deps .

FROM ${BASE_IMAGE}
COPY --from=build /opt/quietpath /opt/quietpath
RUN useradd --system --uid 10001 --home-dir /var/lib/quietpath quietpath \
    && install --directory --owner quietpath /var/lib/quietpath /var/cache/quietpath
# Kernels compile on first start, for the CPU that runs them. A volume here keeps them.
ENV PATH=/opt/quietpath/bin:$PATH \
    QUIETPATH_KERNEL_CACHE=/var/cache/quietpath \
    QUIETPATH_DATA_DIR=/var/lib/quietpath \
    QUIETPATH_HOST=0.0.0.0
USER 10001
WORKDIR /var/lib/quietpath
EXPOSE 8000
# A QUIETPATH_PORT that is no number is a service's address, which Kubernetes or a link has put there.
HEALTHCHECK --interval=15s --timeout=5s --start-period=30s \
    CMD ["python3", "-c", "import os, http.client as h; p = os.getenv('QUIETPATH_PORT', '').strip(); c = h.HTTPConnection('127.0.0.1', int(p) if p.isdecimal() else 8000); c.request('GET', '/health'); assert c.getresponse().status == 200"]
ENTRYPOINT ["quietpath"]
# It runs the embedded server in the data folder, unless QUIETPATH_REDIS_URL is set.
CMD ["serve"]
