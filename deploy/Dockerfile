# Build from the top of the repository: docker build -f deploy/Dockerfile -t daskcum .
FROM python:3.13-slim
WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY daskcum daskcum
RUN python -m pip install --no-cache-dir ".[excel,http,netcdf,s3]"
# Compile the moment kernel now. A processor of another kind compiles it again, once.
# Numba reads only a cache that it could write, so every user may.
ENV NUMBA_CACHE_DIR=/tmp/numba
RUN python -I -c "import daskcum; daskcum.cumulants([0, 0, 0, 4])"
RUN chmod -R a+rwX /tmp/numba
WORKDIR /data
USER 1000
ENV HOME=/tmp
CMD ["daskcum", "--help"]
