# Build from the top of the repository: docker build -f deploy/Dockerfile -t daskcum .
FROM python:3.13-slim
WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY daskcum daskcum
RUN python -m pip install --no-cache-dir ".[excel,http,netcdf,s3]"
# Compile the moment kernels now. A processor of another kind compiles them again, once.
# Numba reads only a cache that it could write, so every user may.
ENV NUMBA_CACHE_DIR=/tmp/numba
RUN python -I -c "import daskcum, numpy; [daskcum.cumulants(numpy.random.rand(3000, n)) for n in (3, 40)]"
RUN chmod -R a+rwX /tmp/numba
WORKDIR /data
USER 1000
ENV HOME=/tmp
CMD ["daskcum", "--help"]
