# Build from the project's root:  docker build -f docker/Dockerfile -t fem-memhorn .
ARG BASE=debian:13.1-slim
# The binary DOLFINx and Gmsh exist for x86-64 alone; an ARM machine runs the image emulated.
FROM --platform=linux/amd64 ${BASE}

# Gmsh needs the X and GL libraries, PyVista draws through EGL, and the forms need a C compiler.
RUN apt-get update \
 && apt-get install -y --no-install-recommends \
      gcc libc6-dev python3-dev python3-venv \
      libegl-mesa0 libegl1 libgl1 libgl1-mesa-dri libglu1-mesa libgomp1 \
      libxcursor1 libxft2 libxinerama1 libxrender1 \
 && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/fem-memhorn
COPY docker/constraints.txt pyproject.toml README.md ./
COPY fem_memhorn fem_memhorn
RUN python3 -m venv /opt/venv \
 && /opt/venv/bin/pip install --no-cache-dir -c constraints.txt ".[binary]" \
 && rm -r fem_memhorn
COPY demos demos
COPY meshes meshes

# The caches are under /tmp so that any --user can write them.
ENV PATH=/opt/venv/bin:$PATH OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
    XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/cache/matplotlib
RUN useradd --create-home --uid 1000 memhorn && install -d -o memhorn /data
USER memhorn
WORKDIR /data
CMD ["mpirun", "-n", "2", "python", "/opt/fem-memhorn/demos/spring_mass.py"]
