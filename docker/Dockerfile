# Build from the top of the repository: docker build -f docker/Dockerfile -t layerfem .
# The DOLFINx wheel exists for x86-64 only, so other processors need emulation.
FROM --platform=linux/amd64 debian:13-slim

# FFCx compiles forms while a problem is solved, so the compiler stays in the image.
# Gmsh reads mesh files, and links the graphics libraries even without a screen.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv \
        libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1 \
    && rm -rf /var/lib/apt/lists/*

COPY . /tmp/source
RUN python3 -m venv /opt/layerfem \
    && /opt/layerfem/bin/pip install --no-cache-dir -c /tmp/source/constraints.txt \
        "/tmp/source[gmsh]" \
    && install -m 755 /tmp/source/docker/entrypoint.sh /usr/local/bin/entrypoint \
    && rm -rf /tmp/source

# Any id given with --user must be able to write to both folders.
RUN useradd --uid 1000 --no-create-home --home-dir /cache/1000 layerfem \
    && install -d -m 1777 /cache /data

ENV PATH=/opt/layerfem/bin:$PATH
# A container has one host, and probing an RDMA device that it may not open can stop MPI.
ENV UCX_TLS=self,sm,tcp
USER 1000:1000
WORKDIR /data
ENTRYPOINT ["/usr/local/bin/entrypoint"]
CMD ["--help"]
