# Any image of the Debian family with Python 3.11+, its headers, venv and pip will do.
ARG BASE_IMAGE=python:3.13-slim

FROM ${BASE_IMAGE} AS build
COPY . /src
RUN sh /src/docker/build.sh

FROM ${BASE_IMAGE}
ENV PATH=/opt/rrnc/bin:$PATH PYTHONPYCACHEPREFIX=/opt/rrnc/bytecode PYTHONUNBUFFERED=1
USER 10001:10001
# A daemon answers this when it runs with --metrics 127.0.0.1:9464, or 0.0.0.0:9464.
HEALTHCHECK --interval=10s --timeout=10s --start-period=30s CMD ["python", "-S", "-c", \
    "import http.client as h; c = h.HTTPConnection('127.0.0.1', 9464); c.request('GET', '/health'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["rrnc"]
COPY --from=build /image /
