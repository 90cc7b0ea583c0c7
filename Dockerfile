# Any image with Python 3.11 or later, pip and a shell will do.
ARG BASE_IMAGE=python:3.11-slim-bookworm
FROM ${BASE_IMAGE}

# The dependencies have a layer of their own, so that a change to the source does not fetch them again.
COPY pyproject.toml constraints.txt /src/
RUN python3 -c "import tomllib; print(*tomllib.load(open('/src/pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
        >/src/requirements.txt \
    && python3 -m pip install --no-cache-dir --constraint /src/constraints.txt --requirement /src/requirements.txt

# Running it once as root compiles the standard library's modules, which its user could not save.
COPY . /src/
RUN python3 -m pip install --no-cache-dir --no-deps /src \
    && geolayer node --help >/dev/null && geolayer coordinator --help >/dev/null \
    && rm -r /src \
    && install --directory --owner 10001 --group 10001 /data

USER 10001:10001
ENTRYPOINT ["geolayer"]
CMD ["--help"]
