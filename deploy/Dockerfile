# From the top of the repository: docker build -f deploy/Dockerfile -t tlrdask .
# The extra brings the CUDA libraries, and the NVIDIA container runtime brings the driver.
FROM python:3.12-slim

ARG EXTRAS=cuda12,dashboard,parquet
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility

COPY pyproject.toml README.md /source/
COPY tlrdask /source/tlrdask
RUN pip install --no-cache-dir "/source[${EXTRAS}]" \
    && rm -r /source \
    && useradd --create-home --uid 1000 tlrdask

USER 1000
WORKDIR /home/tlrdask
CMD ["tlrdask", "--help"]
