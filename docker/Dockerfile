# The tested image. build-image.sh makes its context from a binary built on this machine.
FROM scratch
COPY system /
# A new volume takes its owner from the folder that it is mounted on.
COPY --chown=10001:10001 volumes /
USER 10001:10001
ENV PATH=/bin EVENKEEL_KEYS_FOLDER=/keys
ENTRYPOINT ["evenkeel"]
