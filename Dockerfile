FROM node:24-slim AS build
WORKDIR /app
COPY package.json package-lock.json .npmrc ./
# The native packages come prebuilt, and the sources that `prepare` builds are not here yet.
RUN npm ci --ignore-scripts
COPY tsconfig.json ./
COPY scripts scripts
COPY cmd cmd
COPY src src
RUN npm run build && npm prune --omit=dev

FROM node:24-slim
ENV NODE_ENV=production
WORKDIR /app
COPY package.json openapi.yaml ./
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/dist dist
RUN ln -s /app/dist/cmd/shoal.js /usr/local/bin/shoal
# A new volume takes the owner of the folder that it covers, and would otherwise be root's.
RUN install -d -o 1000 -g 1000 /var/lib/shoal
# The image's `node` user, by number so that Kubernetes can tell that it is not root.
USER 1000:1000
# 6379 answers once SHOAL_RESP_ADDR is set. Setting it here would open it to all, even on a node with no token.
EXPOSE 8080 8081 7946 6379
HEALTHCHECK --interval=10s --timeout=5s --start-period=10s CMD ["shoal", "health"]
ENTRYPOINT ["shoal"]
CMD ["serve"]
