# Build from the top of the checkout:  docker build -f docker/Dockerfile -t dolfrac .
# On plain Debian 13 instead:          ... --build-arg BASE=debian:13
ARG BASE=dolfinx/dolfinx:v0.11.0
FROM ${BASE}

COPY pyproject.toml constraints.txt README.md LICENSE /opt/dolfrac/
COPY .ci/environment /opt/dolfrac/.ci/
COPY dolfrac /opt/dolfrac/dolfrac
COPY demos /opt/dolfrac/demos
COPY docker/entrypoint /opt/dolfrac/

# A base without DOLFINx gets Python and the compiler that forms need, and then the binary wheel.
RUN if ! python3 -c "from mpi4py import MPI; import dolfinx" 2>/dev/null; then \
        apt-get update \
        && apt-get install -y --no-install-recommends ca-certificates gcc libc6-dev python3-dev python3-venv \
        && rm -rf /var/lib/apt/lists/*; \
    fi \
    && PIP_NO_CACHE_DIR=1 bash /opt/dolfrac/.ci/environment plot python -m compileall -q /opt/dolfrac/dolfrac \
    && chmod -R a+rX /opt/dolfrac \
    && install -d -m 1777 /work

ENV PATH=/opt/dolfrac/.venv/bin:${PATH} OMP_NUM_THREADS=1
WORKDIR /work
USER 1000:1000
ENTRYPOINT ["sh", "/opt/dolfrac/entrypoint"]
CMD ["mpiexec", "-n", "2", "python", "/opt/dolfrac/demos/square_delta.py"]
