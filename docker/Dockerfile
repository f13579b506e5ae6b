ARG BASE=debian:trixie-slim
# The DOLFINx wheel exists for x86-64 only; on other machines, Docker emulates that.
FROM --platform=linux/amd64 ${BASE}

# pip compiles the package's kernel. The compiler then stays, with Python's headers, because the
# baseline's forms are compiled at run time.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH

COPY pyproject.toml setup.py constraints.txt README.md /opt/source/
COPY lrnn_fenics /opt/source/lrnn_fenics
COPY baselines /opt/source/baselines
COPY comparisons /opt/scripts/comparisons
RUN pip install --no-cache-dir --constraint /opt/source/constraints.txt '/opt/source[dolfinx]' \
    && rm -rf /opt/source \
    && useradd --create-home --uid 1000 wave \
    && install -d -o wave /work

# Caches go to /tmp, so that the image also runs under any --user.
ENV PYTHONPATH=/opt/scripts XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/cache/matplotlib
USER wave
WORKDIR /work
CMD ["python", "-m", "comparisons.work_precision", "--quick"]
