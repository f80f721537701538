# An image with only the binary and what it needs. See docs/containers.md.
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release --package pulsetree \
    && packaging/build-image-root target/release/pulsetree /image

FROM scratch
COPY --from=build /image /
USER 65532:65532
ENV PULSETREE_DATA=/var/lib/pulsetree
VOLUME /var/lib/pulsetree
EXPOSE 7400/tcp 7400/udp 7401/tcp
ENTRYPOINT ["/usr/bin/pulsetree"]
CMD ["start", "--tls", "auto"]
