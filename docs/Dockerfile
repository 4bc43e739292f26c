# Build from the root of the repository:
#   docker build -f docs/Dockerfile --build-arg VERSION=$(git describe --always) -t pgrealtime .

FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH VERSION=dev
RUN CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH \
    go build -trimpath -ldflags "-s -w -X main.version=$VERSION" -o /pgrealtime ./cmd/pgrealtime

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /pgrealtime /pgrealtime
USER 65532:65532
ENV PGREALTIME_LISTEN=0.0.0.0:4000
EXPOSE 4000
ENTRYPOINT ["/pgrealtime"]
CMD ["serve"]
