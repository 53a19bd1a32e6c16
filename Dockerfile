FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
# The image may hold an older patch release than go.mod asks for.
ENV GOTOOLCHAIN=auto CGO_ENABLED=0
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH VERSION
RUN GOOS=$TARGETOS GOARCH=$TARGETARCH \
    go build -trimpath -ldflags "-s -w -X main.version=$VERSION" -o /image/stillgood ./cmd/stillgood
# /opa is for probes and commands written for OPA's image. OPA unpacks OCI bundles in /tmp.
RUN ln -s stillgood /image/opa \
    && install -d -m 1777 /image/tmp \
    && install -D -m 644 /etc/ssl/certs/ca-certificates.crt /image/etc/ssl/certs/ca-certificates.crt \
    && install -m 644 LICENSE /image/LICENSE

FROM scratch
COPY --from=build /image/ /
# A number, because Kubernetes cannot check runAsNonRoot against a name.
USER 1000:1000
ENV PATH=/
ENTRYPOINT ["/stillgood"]
CMD ["run"]
