FROM rust:1.95-slim-trixie AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked --bin fluidlb && cp target/release/fluidlb /fluidlb

# The C library and CA certificates, and no shell.
FROM gcr.io/distroless/cc-debian13:nonroot
COPY --from=build /fluidlb /usr/local/bin/fluidlb
USER 65532:65532
EXPOSE 4317 4318 4319 8080
ENTRYPOINT ["/usr/local/bin/fluidlb"]
CMD ["operator"]
