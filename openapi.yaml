openapi: 3.1.0
info:
  title: shoal
  version: 0.2.0
  summary: The client listener of a shoal node.
  description: >-
    Any node answers for any key or artifact. The /v1 routes ignore case and a trailing slash. An unknown route gives
    404 and an unknown method 405, both with a JSON body. Times are RFC 3339, in UTC and whole seconds.
servers:
  - url: /
security:
  - bearer: []
tags:
  - { name: Values, description: One key at a time. }
  - {
      name: Atomic,
      description: "Counters, leases, touch and purge. Each needs a majority, so consistency=one is 400. With all, the answer waits until every owner has the result.",
    }
  - {
      name: Batches,
      description: Many keys in one request. Results keep the order of the request. Errors are always JSON.,
    }
  - { name: Cluster, description: Which keys exist and where they live. }
  - { name: Caller, description: What the credentials allow. }
  - { name: Node, description: Open to all. }
  - { name: Buck, description: The binary and hybrid Thrift caches of Buck 1. }
  - { name: Turborepo, description: A remote cache for turbo. /artifacts is the same as /v8/artifacts. }
  - { name: Other build tools, description: "Remote caches for Nx, ccache, sccache, Gradle and Bazel." }
  - { name: Tuist, description: A cache node for Tuist. }

paths:
  /healthz:
    get:
      operationId: checkHealth
      tags: [Node]
      summary: Check that the process is alive
      security: []
      responses:
        "200":
          description: Also while the node drains.
          content:
            text/plain:
              schema: { type: string, const: ok }
  /v1/openapi.yaml:
    get:
      operationId: getDescription
      tags: [Node]
      summary: Get this document
      security: []
      responses:
        "200":
          description: OpenAPI 3.1.
          content:
            application/yaml: {}
  /v1/cache/{key}:
    parameters:
      - { $ref: "#/components/parameters/Key" }
      - { $ref: "#/components/parameters/KeyInQuery" }
      - { $ref: "#/components/parameters/KeyEncoding" }
      - { $ref: "#/components/parameters/Database" }
      - { $ref: "#/components/parameters/Consistency" }
      - { $ref: "#/components/parameters/IfMatch" }
      - { $ref: "#/components/parameters/IfNoneMatch" }
    put:
      operationId: putValue
      tags: [Values]
      summary: Store a value
      description: >-
        Needs the write scope.
      parameters:
        - { $ref: "#/components/parameters/CacheTags" }
        - name: X-Cache-Type
          in: header
          schema: { $ref: "#/components/schemas/Type" }
        - { $ref: "#/components/parameters/CacheLease" }
        - { $ref: "#/components/parameters/TtlMs" }
        - name: ttl
          in: query
          description: A duration such as 500ms, 30s or 2h30m. Absent, empty or 0 means no expiry. Reads do not extend it.
          schema: { type: string }
      requestBody:
        description: Any bytes, or none, of any Content-Type. A gzip Content-Encoding is stored inflated, and a part of a value is refused.
        content:
          application/octet-stream: {}
      responses:
        "200":
          description: Stored.
          headers:
            ETag: { $ref: "#/components/headers/ETag" }
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Stored" }
        "400": { $ref: "#/components/responses/BadRequest" }
        "401": { $ref: "#/components/responses/Unauthorized" }
        "403": { $ref: "#/components/responses/Forbidden" }
        "412": { $ref: "#/components/responses/PreconditionFailed" }
        "413": { $ref: "#/components/responses/TooLarge" }
        "415": { $ref: "#/components/responses/UnknownEncoding" }
        "503": { $ref: "#/components/responses/Unavailable" }
    get:
      operationId: getValue
      tags: [Values]
      summary: Read a value
      description: >-
        Needs the read scope. To read a key named "keys", give it in the query.
      responses:
        "200":
          description: The bytes, or an envelope if Accept prefers application/json.
          headers:
            ETag: { $ref: "#/components/headers/ETag" }
            X-Cache-Tags: { $ref: "#/components/headers/CacheTags" }
            X-Cache-Tags-Omitted: { $ref: "#/components/headers/CacheTagsOmitted" }
            X-Cache-Type: { $ref: "#/components/headers/CacheType" }
          content:
            application/octet-stream: {}
            application/json:
              schema: { $ref: "#/components/schemas/Envelope" }
        "304": { $ref: "#/components/responses/NotModified" }
        "400": { $ref: "#/components/responses/BadRequest" }
        "401": { $ref: "#/components/responses/Unauthorized" }
        "403": { $ref: "#/components/responses/Forbidden" }
        "404": { $ref: "#/components/responses/NotFound" }
        "412": { $ref: "#/components/responses/PreconditionFailed" }
        "503": { $ref: "#/components/responses/Unavailable" }
    head:
      operationId: headValue
      tags: [Values]
      summary: Describe a value without fetching it
      description: >-
        Needs the read scope.
      responses:
        "200":
          description: The key exists. Content-Length is the size of its value.
          headers:
            ETag: { $ref: "#/components/headers/ETag" }
            X-Cache-Tags: { $ref: "#/components/headers/CacheTags" }
            X-Cache-Tags-Omitted: { $ref: "#/components/headers/CacheTagsOmitted" }
            X-Cache-Type: { $ref: "#/components/headers/CacheType" }
            X-Cache-Version:
              description: Grows with each write.
              required: true
              schema: { type: integer }
            X-Cache-Origin:
              description: The node that chose the version.
              required: true
              schema: { type: string }
            X-Cache-Last-Updated:
              description: When it was written.
              required: true
              schema: { type: string, format: date-time }
            X-Cache-Owners:
              description: Node ids joined by commas, primary first.
              required: true
              schema: { type: string }
            X-Cache-Node:
              description: The node that answered.
              required: true
              schema: { type: string }
            X-Cache-Ttl-Ms:
              description: Time left, if it expires.
              schema: { type: integer, minimum: 1 }
            X-Cache-Expires-At:
              description: The deadline, if it expires.
              schema: { type: string, format: date-time }
        "304": { $ref: "#/components/responses/NotModified" }
        "400": { $ref: "#/components/responses/BadRequest" }
        "401": { $ref: "#/components/responses/Unauthorized" }
        "403": { $ref: "#/components/responses/Forbidden" }
        "404": { $ref: "#/components/responses/NotFound" }
        "412": { $ref: "#/components/responses/PreconditionFailed" }
        "503": { $ref: "#/components/responses/Unavailable" }
    delete:
      operationId: deleteValue
      tags: [Values]
      summary: Delete a value
      description: >-
        Needs the write scope.
      parameters:
        - { $ref: "#/components/parameters/CacheLease" }
      responses:
        "200":
          description: Deleted, or there was none.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Deleted" }
        "400": { $ref: "#/components/responses/BadRequest" }
        "401": { $ref: "#/components/responses/Unauthorized" }
        "403": { $ref: "#/components/responses/Forbidden" }
        "412": { $ref: "#/components/responses/PreconditionFailed" }
        "503": { $ref: "#/components/responses/Unavailable" }
  /v1/incr/{key}:
    post:
      operationId: increment
      tags: [Atomic]
      summary: Add to a counter
      description: >-
        Needs the write scope. An absent key counts as 0. The counter is stored as decimal text. A value that is no integer, or a result out of range, is 400 and changes nothing.
      parameters:
        - { $ref: "#/components/parameters/Key" }
        - { $ref: "#/components/parameters/KeyInQuery" }
        - { $ref: "#/components/parameters/KeyEncoding" }
        - { $ref: "#/components/parameters/Database" }
        - { $ref: "#/components/parameters/CacheTags" }
        - name: by
          in: query
          description: What to add. It may be negative.
          schema: { type: integer, default: 1, minimum: -9007199254740991, maximum: 9007199254740991 }
        - { $ref: "#/components/parameters/TtlMs" }
        - name: ttl
          in: query
          description: A duration. Like the tags, it applies only if this call creates the counter.
          schema: { type: string }
      responses:
        "200":
          description: The new value, and the time left.
          headers:
            ETag: { $ref: "#/components/headers/ETag" }
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Counter" }
        "400": { $ref: "#/components/responses/BadRequest" }
        "401": { $ref: "#/components/responses/Unauthorized" }
        "403": { $ref: "#/components/responses/Forbidden" }
        "413": { $ref: "#/components/responses/TooLarge" }
        "503": { $ref: "#/components/responses/Unavailable" }
  /v1/touch/{key}:
    post:
      operationId: touch
      tags: [Atomic]
      summary: Change only the deadline of a value
      description: >-
        Needs the write scope.
      parameters:
        - { $ref: "#/components/parameters/Key" }
        - { $ref: "#/components/parameters/KeyInQuery" }
        - { $ref: "#/components/parameters/KeyEncoding" }
        - { $ref: "#/components/parameters/Database" }
        - { $ref: "#/components/parameters/TtlMs" }
        - name: ttl
          in: query
          required: true
          description: A duration from now. 0 removes the expiry.
          schema: { type: string }
      responses:
        "200":
          description: Changed. The version stays.
          headers:
            ETag: { $ref: "#/components/headers/ETag" }
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Touched" }
        "400": { $ref: "#/components/responses/BadRequest" }
        "401": { $ref: "#/components/responses/Unauthorized" }
        "403": { $ref: "#/components/responses/Forbidden" }
        "404": { $ref: "#/components/responses/NotFound" }
        "503": { $ref: "#/components/responses/Unavailable" }
  /v1/lease/{key}:
    post:
      operationId: leaseValue
      tags: [Atomic]
      summary: Read a value, or become the one caller who loads it
      description: >-
        Needs the read and the write scope. The holder stores the value by a PUT with X-Cache-Lease, or gives the lease up by a DELETE with it.
      parameters:
        - { $ref: "#/components/parameters/Key" }
        - { $ref: "#/components/parameters/KeyInQuery" }
        - { $ref: "#/components/parameters/KeyEncoding" }
        - { $ref: "#/components/parameters/Database" }
        - name: wait
          in: query
          description: How long to wait while another caller holds the lease. A duration of at most 60s.
          schema: { type: string, default: 0s }
        - { $ref: "#/components/parameters/TtlMs" }
        - name: ttl
          in: query
          description: How long the lease lasts. A duration above 0 and of at most 60s.
          schema: { type: string, default: 10s }
      responses:
        "200":
          description: The value, as GET gives it.
          headers:
            ETag: { $ref: "#/components/headers/ETag" }
            X-Cache-Tags: { $ref: "#/components/headers/CacheTags" }
            X-Cache-Tags-Omitted: { $ref: "#/components/headers/CacheTagsOmitted" }
            X-Cache-Type: { $ref: "#/components/headers/CacheType" }
          content:
            application/octet-stream: {}
            application/json:
              schema: { $ref: "#/components/schemas/Envelope" }
        "201":
          description: The caller holds the lease.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Lease" }
        "400": { $ref: "#/components/responses/BadRequest" }
        "401": { $ref: "#/components/responses/Unauthorized" }
        "403": { $ref: "#/components/responses/Forbidden" }
        "409":
          description: CONFLICT. Another caller holds the lease, and the wait is over.
          headers:
            Retry-After: { description: Seconds., required: true, schema: { type: integer, minimum: 1 } }
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Error" }
        "503": { $ref: "#/components/responses/Unavailable" }
  /v1/purge:
    post:
      operationId: purge
      tags: [Atomic]
      summary: Delete every key with a prefix or a tag
      description: >-
        Needs the write scope. It covers the keys of the caller's tenant in one database, and no artifacts.
      parameters:
        - name: audit
          in: query
          description: Its audit line is written however many purges come. Others get 10 lines in 10 seconds.
          schema: { type: boolean, default: false }
        - { $ref: "#/components/parameters/Database" }
      requestBody:
        required: true
        content:
          application/json:
            schema: { $ref: "#/components/schemas/Purge" }
      responses:
        "200":
          description: No earlier entry that matches is served again.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Purged" }
        "400": { $ref: "#/components/responses/BadRequest" }
        "401": { $ref: "#/components/responses/Unauthorized" }
        "403": { $ref: "#/components/responses/Forbidden" }
        "413": { $ref: "#/components/responses/TooLarge" }
        "415": { $ref: "#/components/responses/UnknownEncoding" }
        "503": { $ref: "#/components/responses/Unavailable" }
  /v1/cache/batch/get:
    post:
      operationId: getValues
      tags: [Batches]
      summary: Read many values
      description: >-
        Needs the read scope. If any key misses its quorum the whole request is 503. If the values, or the tags, add up to more
        than the limit (32 MiB by default), it is 413. Text that cannot be a key is not found.
      parameters:
        - name: peek
          in: query
          description: The reads do not protect the entries from eviction, and count as neither hits nor misses.
          schema: { type: boolean, default: false }
        - { $ref: "#/components/parameters/Consistency" }
        - { $ref: "#/components/parameters/Database" }
        - { $ref: "#/components/parameters/Prefer" }
      requestBody:
        required: true
        content:
          application/json:
            schema: { $ref: "#/components/schemas/Keys" }
          application/msgpack:
            schema: { $ref: "#/components/schemas/Keys" }
      responses:
        "200":
          description: One result for each key.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/BatchGetResults" }
            application/msgpack:
              schema: { $ref: "#/components/schemas/BatchGetResults" }
        "400": { $ref: "#/components/responses/BadRequest" }
        "401": { $ref: "#/components/responses/Unauthorized" }
        "403": { $ref: "#/components/responses/Forbidden" }
        "413": { $ref: "#/components/responses/TooLarge" }
        "415": { $ref: "#/components/responses/UnknownEncoding" }
        "503": { $ref: "#/components/responses/Unavailable" }
  /v1/cache/batch/put:
    post:
      operationId: putValues
      tags: [Batches]
      summary: Store many values
      description: >-
        Needs the write scope. It is not atomic. Of several valid items for one key the last wins. If no valid item
        could be stored the request is 503.
        A field of the wrong type fails the request, while a bad key, tag, value or TTL fails only its item.
      parameters:
        - { $ref: "#/components/parameters/Consistency" }
        - { $ref: "#/components/parameters/Database" }
        - { $ref: "#/components/parameters/Prefer" }
        - { $ref: "#/components/parameters/Deadline" }
      requestBody:
        required: true
        content:
          application/json:
            schema: { $ref: "#/components/schemas/Items" }
          application/msgpack:
            schema: { $ref: "#/components/schemas/Items" }
      responses:
        "200":
          description: One result for each item. Some may have failed.
          headers:
            X-Cache-Clock:
              description: With MessagePack only. Milliseconds on the clock of this node, a space, and the id of that clock.
              schema: { type: string }
          content:
            application/json:
              schema: { $ref: "#/components/schemas/BatchPutResults" }
            application/msgpack:
              schema: { $ref: "#/components/schemas/BatchPutResults" }
        "400": { $ref: "#/components/responses/BadRequest" }
        "401": { $ref: "#/components/responses/Unauthorized" }
        "403": { $ref: "#/components/responses/Forbidden" }
        "413": { $ref: "#/components/responses/TooLarge" }
        "415": { $ref: "#/components/responses/UnknownEncoding" }
        "503": { $ref: "#/components/responses/Unavailable" }
  /v1/cache/batch/delete:
    post:
      operationId: deleteValues
      tags: [Batches]
      summary: Delete many values
      description: >-
        Needs the write scope. It is not atomic. If no valid key could be deleted the request is 503.
      parameters:
        - { $ref: "#/components/parameters/Consistency" }
        - { $ref: "#/components/parameters/Database" }
        - { $ref: "#/components/parameters/Prefer" }
        - { $ref: "#/components/parameters/Deadline" }
      requestBody:
        required: true
        content:
          application/json:
            schema: { $ref: "#/components/schemas/Keys" }
          application/msgpack:
            schema: { $ref: "#/components/schemas/Keys" }
      responses:
        "200":
          description: One result for each key. Some may have failed.
          headers:
            X-Cache-Clock:
              description: With MessagePack only. Milliseconds on the clock of this node, a space, and the id of that clock.
              schema: { type: string }
          content:
            application/json:
              schema: { $ref: "#/components/schemas/BatchDeleteResults" }
            application/msgpack:
              schema: { $ref: "#/components/schemas/BatchDeleteResults" }
        "400": { $ref: "#/components/responses/BadRequest" }
        "401": { $ref: "#/components/responses/Unauthorized" }
        "403": { $ref: "#/components/responses/Forbidden" }
        "413": { $ref: "#/components/responses/TooLarge" }
        "415": { $ref: "#/components/responses/UnknownEncoding" }
        "503": { $ref: "#/components/responses/Unavailable" }
  /v1/cache/keys:
    get:
      operationId: listKeys
      tags: [Cluster]
      summary: List the live keys of the cluster
      description: >-
        Needs the read scope. Here consistency counts nodes, not owners.
      parameters:
        - name: q
          in: query
          description: >-
            A prefix, or a glob for the whole key if it holds *, ? or [. * and ? never match a slash, [a-c] and [^a]
            are classes, and a backslash escapes.
          schema: { type: string, maxLength: 1024 }
        - name: prefix
          in: query
          description: Only keys that begin with this plain text.
          schema: { type: string, maxLength: 1024 }
        - name: tag
          in: query
          description: Only keys with this tag. It is 503 while a node runs the first release.
          schema: { type: string, maxLength: 128 }
        - name: after
          in: query
          description: Only keys above this one match. With the last key of each page, it walks a list of any length.
          schema: { type: string, maxLength: 1024 }
        - name: cursor
          in: query
          description: The next_cursor of the page before, which is an offset.
          schema: { type: string }
        - name: limit
          in: query
          description: Keys in a page. At most 500, or 10000 with after; more counts as that. Long keys may end a page early.
          schema: { type: integer, minimum: 1, default: 100 }
        - name: max
          in: query
          description: Keys in all pages together. More than 50000 counts as 50000.
          schema: { type: integer, minimum: 1, default: 10000 }
        - { $ref: "#/components/parameters/Consistency" }
        - { $ref: "#/components/parameters/Database" }
      responses:
        "200":
          description: One page, in the order of the UTF-8 bytes.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/KeyPage" }
        "400": { $ref: "#/components/responses/BadRequest" }
        "401": { $ref: "#/components/responses/Unauthorized" }
        "403": { $ref: "#/components/responses/Forbidden" }
        "503": { $ref: "#/components/responses/Unavailable" }
  /v1/scan:
    get:
      operationId: scanKeys
      tags: [Cluster]
      summary: Walk all live keys, in no order
      description: >-
        Needs the read scope. A key that exists throughout the walk comes exactly once. A page that could lack one is 503,
        as is every page while a node runs the first release.
      parameters:
        - name: db
          in: query
          description: A database from 0 to 15, or all.
          schema: { type: string, pattern: "^([0-9]|1[0-5]|all)$", default: "0" }
        - name: prefix
          in: query
          description: Plain text, never a glob.
          schema: { type: string, maxLength: 1024 }
        - name: cursor
          in: query
          description: The next_cursor of the page before. Any node takes it, at any time.
          schema: { type: string }
        - name: limit
          in: query
          description: About how many keys a page should have. More than 5000 counts as 5000.
          schema: { type: integer, minimum: 1, default: 1000 }
        - { $ref: "#/components/parameters/Consistency" }
      responses:
        "200":
          description: One page. It may be empty though more follow.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/ScanPage" }
        "400": { $ref: "#/components/responses/BadRequest" }
        "401": { $ref: "#/components/responses/Unauthorized" }
        "403": { $ref: "#/components/responses/Forbidden" }
        "503": { $ref: "#/components/responses/Unavailable" }
  /v1/count:
    get:
      operationId: countKeys
      tags: [Cluster]
      summary: Count the live keys with a prefix or a tag
      description: >-
        Needs the read scope. It walks as /v1/scan does, for about half a second. Add up the counts until next_cursor
        is empty.
      parameters:
        - name: prefix
          in: query
          description: Plain text, never a glob.
          schema: { type: string, maxLength: 1024 }
        - name: tag
          in: query
          description: Only keys with this tag.
          schema: { type: string, maxLength: 128 }
        - name: cursor
          in: query
          description: The next_cursor of the part before.
          schema: { type: string }
        - { $ref: "#/components/parameters/Consistency" }
        - { $ref: "#/components/parameters/Database" }
      responses:
        "200":
          description: One part of the count.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/CountPart" }
        "400": { $ref: "#/components/responses/BadRequest" }
        "401": { $ref: "#/components/responses/Unauthorized" }
        "403": { $ref: "#/components/responses/Forbidden" }
        "503": { $ref: "#/components/responses/Unavailable" }
  /v1/insights:
    get:
      operationId: getInsights
      tags: [Cluster]
      summary: Tell what is in the cache, and how it is used
      description: >-
        Needs the read scope. It covers the caller's tenant on all nodes, with copies counted once. The admin scope adds
        every tenant's totals.
      parameters:
        - name: prefix
          in: query
          description: Plain text. All figures are then for the keys that start with it, and prefixes is one level down.
          schema: { type: string, maxLength: 1024 }
        - name: db
          in: query
          description: A database from 0 to 15, or all.
          schema: { type: string, pattern: "^([0-9]|1[0-5]|all)$", default: all }
      responses:
        "200":
          description: The figures of the nodes that answered.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Insights" }
        "400": { $ref: "#/components/responses/BadRequest" }
        "401": { $ref: "#/components/responses/Unauthorized" }
        "403": { $ref: "#/components/responses/Forbidden" }
        "503": { $ref: "#/components/responses/Unavailable" }
  /v1/owners/{key}:
    get:
      operationId: getOwners
      tags: [Cluster]
      summary: Name the nodes that own a key
      description: >-
        Needs the read scope.
      parameters:
        - { $ref: "#/components/parameters/Key" }
        - { $ref: "#/components/parameters/KeyInQuery" }
        - { $ref: "#/components/parameters/KeyEncoding" }
        - { $ref: "#/components/parameters/Database" }
      responses:
        "200":
          description: The owners, whether or not the key exists.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Placement" }
        "400": { $ref: "#/components/responses/BadRequest" }
        "401": { $ref: "#/components/responses/Unauthorized" }
        "403": { $ref: "#/components/responses/Forbidden" }
  /v1/partitions:
    get:
      operationId: getPartitions
      tags: [Cluster]
      summary: Name the owners of every partition
      description: >-
        Needs the read scope. It lets a client send each key to an owner. Any node still answers for any key.
        To find a key's partition, join "v", the tenant (nothing for "default"), the database's number as one character
        (nothing for 0), a NUL and the key. Hash its UTF-16 units with 32-bit FNV-1a, and mix the result with MurmurHash3's
        32-bit finaliser. Drop the lowest two bits, and take the rest modulo the length of partitions. The owners of
        partition p are the nodes at the indexes in groups[partitions[p]].
      parameters:
        - name: If-None-Match
          in: header
          description: The ETag of an earlier answer, from any node.
          schema: { type: string }
      responses:
        "200":
          description: The owners in this node's view.
          headers:
            ETag: { description: The same on every node that would give this body., schema: { type: string } }
            X-Cache-Node: { description: "The node that answered, percent-encoded.", schema: { type: string } }
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Partitions" }
        "304":
          description: The table is the one that If-None-Match names.
          headers:
            X-Cache-Node: { description: "The node that answered, percent-encoded.", schema: { type: string } }
        "400": { $ref: "#/components/responses/BadRequest" }
        "401": { $ref: "#/components/responses/Unauthorized" }
        "403": { $ref: "#/components/responses/Forbidden" }
        "503": { $ref: "#/components/responses/Unavailable" }
  /v1/near:
    get:
      operationId: openNearConnection
      tags: [Cluster]
      summary: Open a near cache's WebSocket
      description: >-
        Needs the read scope. Over it an owner vouches for the copies that a client has read, and tells the client to drop
        them before any change is acknowledged. It carries no values, and is meant for shoal's own client.
      parameters:
        - name: Sec-WebSocket-Protocol
          in: header
          description: Must name shoal.near.1.
          schema: { type: string }
      responses:
        "101":
          description: The connection is a WebSocket from here on.
        "400": { $ref: "#/components/responses/BadRequest" }
        "401": { $ref: "#/components/responses/Unauthorized" }
        "403": { $ref: "#/components/responses/Forbidden" }
        "426":
          description: The request came with no Upgrade header, perhaps because a proxy took it away.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Error" }
        "503": { $ref: "#/components/responses/Unavailable" }
  /v1/me:
    get:
      operationId: getCaller
      tags: [Caller]
      summary: Describe the caller
      description: >-
        Needs the read scope.
      responses:
        "200":
          description: The identity behind the credentials.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Caller" }
        "401": { $ref: "#/components/responses/Unauthorized" }
        "403": { $ref: "#/components/responses/Forbidden" }
  /v1/me/can:
    get:
      operationId: checkCapability
      tags: [Caller]
      summary: Ask whether the caller has a capability
      description: >-
        Needs the read scope.
      parameters:
        - name: capability
          in: query
          required: true
          description: The capability in question.
          schema: { $ref: "#/components/schemas/Capability" }
      responses:
        "200":
          description: The answer.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Permission" }
        "400": { $ref: "#/components/responses/BadRequest" }
        "401": { $ref: "#/components/responses/Unauthorized" }
        "403": { $ref: "#/components/responses/Forbidden" }
  /v8/artifacts:
    post:
      operationId: queryArtifacts
      tags: [Turborepo]
      summary: Describe many artifacts
      description: >-
        Needs the read scope.
      parameters:
        - { $ref: "#/components/parameters/TeamId" }
        - { $ref: "#/components/parameters/TeamSlug" }
      requestBody:
        required: true
        content:
          application/json:
            schema: { $ref: "#/components/schemas/Hashes" }
      responses:
        "200":
          description: An entry for each hash; null for a miss.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/ArtifactInfos" }
        "400": { $ref: "#/components/responses/TurboError" }
        "401": { $ref: "#/components/responses/TurboError" }
        "403": { $ref: "#/components/responses/TurboError" }
        "413": { $ref: "#/components/responses/TurboError" }
        "503": { $ref: "#/components/responses/TurboError" }
    options:
      operationId: preflightQuery
      tags: [Turborepo]
      summary: Answer a preflight
      security: []
      responses:
        "204":
          description: Access-Control-Allow-Headers names the headers that turbo sends.
  /v8/artifacts/status:
    get:
      operationId: getArtifactStatus
      tags: [Turborepo]
      summary: Ask whether remote caching is on
      parameters:
        - { $ref: "#/components/parameters/TeamId" }
        - { $ref: "#/components/parameters/TeamSlug" }
      responses:
        "200":
          description: It is.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/CachingStatus" }
        "400": { $ref: "#/components/responses/TurboError" }
        "401": { $ref: "#/components/responses/TurboError" }
        "403": { $ref: "#/components/responses/TurboError" }
    options:
      operationId: preflightStatus
      tags: [Turborepo]
      summary: Answer a preflight
      security: []
      responses:
        "204":
          description: Access-Control-Allow-Headers names the headers that turbo sends.
  /v8/artifacts/events:
    post:
      operationId: recordArtifactEvents
      tags: [Turborepo]
      summary: Report cache hits and misses
      parameters:
        - { $ref: "#/components/parameters/TeamId" }
        - { $ref: "#/components/parameters/TeamSlug" }
      requestBody:
        required: true
        content:
          application/json:
            schema: { $ref: "#/components/schemas/ArtifactEvents" }
      responses:
        "200":
          description: Accepted.
        "400": { $ref: "#/components/responses/TurboError" }
        "401": { $ref: "#/components/responses/TurboError" }
        "403": { $ref: "#/components/responses/TurboError" }
        "413": { $ref: "#/components/responses/TurboError" }
    options:
      operationId: preflightEvents
      tags: [Turborepo]
      summary: Answer a preflight
      security: []
      responses:
        "204":
          description: Access-Control-Allow-Headers names the headers that turbo sends.
  /v8/artifacts/{hash}:
    parameters:
      - { $ref: "#/components/parameters/Hash" }
      - { $ref: "#/components/parameters/TeamId" }
      - { $ref: "#/components/parameters/TeamSlug" }
    put:
      operationId: putArtifact
      tags: [Turborepo]
      summary: Store an artifact
      description: >-
        Needs the write scope. An upload that is cut short stores nothing.
      parameters:
        - { $ref: "#/components/parameters/IfMatch" }
        - { $ref: "#/components/parameters/IfNoneMatch" }
        - name: x-artifact-duration
          in: header
          description: Milliseconds that the task took.
          schema: { type: integer, minimum: 0 }
        - name: x-artifact-tag
          in: header
          description: The signature. It is kept, and never checked.
          schema: { type: string, maxLength: 600 }
        - name: x-artifact-sha
          in: header
          description: The git commit.
          schema: { type: string }
        - name: x-artifact-dirty-hash
          in: header
          description: A digest of uncommitted changes.
          schema: { type: string }
      requestBody:
        content:
          application/octet-stream: {}
      responses:
        "200":
          description: It can be read through every node.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/ArtifactUrls" }
        "400": { $ref: "#/components/responses/TurboError" }
        "401": { $ref: "#/components/responses/TurboError" }
        "403": { $ref: "#/components/responses/TurboError" }
        "412": { $ref: "#/components/responses/TurboError" }
        "413": { $ref: "#/components/responses/TurboError" }
        "415": { $ref: "#/components/responses/TurboError" }
        "503": { $ref: "#/components/responses/TurboError" }
    get:
      operationId: getArtifact
      tags: [Turborepo]
      summary: Download an artifact
      description: >-
        Needs the read scope.
      parameters:
        - { $ref: "#/components/parameters/IfMatch" }
        - { $ref: "#/components/parameters/IfNoneMatch" }
        - { $ref: "#/components/parameters/Range" }
        - { $ref: "#/components/parameters/IfRange" }
      responses:
        "200":
          description: The bytes as they were uploaded.
          headers:
            x-artifact-duration: { $ref: "#/components/headers/ArtifactDuration" }
            x-artifact-tag: { $ref: "#/components/headers/ArtifactTag" }
            x-artifact-sha: { $ref: "#/components/headers/ArtifactSha" }
            x-artifact-dirty-hash: { $ref: "#/components/headers/ArtifactDirtyHash" }
          content:
            application/octet-stream: {}
        "206": { $ref: "#/components/responses/ArtifactRange" }
        "304": { $ref: "#/components/responses/ArtifactNotModified" }
        "400": { $ref: "#/components/responses/TurboError" }
        "401": { $ref: "#/components/responses/TurboError" }
        "403": { $ref: "#/components/responses/TurboError" }
        "404": { $ref: "#/components/responses/TurboError" }
        "412": { $ref: "#/components/responses/TurboError" }
        "416": { $ref: "#/components/responses/TurboError" }
        "503": { $ref: "#/components/responses/TurboError" }
    head:
      operationId: headArtifact
      tags: [Turborepo]
      summary: Check for an artifact
      description: >-
        Needs the read scope.
      parameters:
        - { $ref: "#/components/parameters/IfMatch" }
        - { $ref: "#/components/parameters/IfNoneMatch" }
      responses:
        "200":
          description: It exists. Content-Length is its size.
          headers:
            x-artifact-duration: { $ref: "#/components/headers/ArtifactDuration" }
            x-artifact-tag: { $ref: "#/components/headers/ArtifactTag" }
            x-artifact-sha: { $ref: "#/components/headers/ArtifactSha" }
            x-artifact-dirty-hash: { $ref: "#/components/headers/ArtifactDirtyHash" }
        "304": { $ref: "#/components/responses/ArtifactNotModified" }
        "400": { $ref: "#/components/responses/TurboError" }
        "401": { $ref: "#/components/responses/TurboError" }
        "403": { $ref: "#/components/responses/TurboError" }
        "404": { $ref: "#/components/responses/TurboError" }
        "412": { $ref: "#/components/responses/TurboError" }
        "503": { $ref: "#/components/responses/TurboError" }
    options:
      operationId: preflightArtifact
      tags: [Turborepo]
      summary: Answer a preflight
      security: []
      responses:
        "204":
          description: Access-Control-Allow-Headers names the headers that turbo sends.
  /artifacts:
    $ref: "#/paths/~1v8~1artifacts"
  /artifacts/status:
    $ref: "#/paths/~1v8~1artifacts~1status"
  /artifacts/events:
    $ref: "#/paths/~1v8~1artifacts~1events"
  /artifacts/{hash}:
    $ref: "#/paths/~1v8~1artifacts~1%7Bhash%7D"
  /artifacts/key:
    put:
      operationId: putBuckEntry
      tags: [Buck]
      summary: Store an entry under its rule keys
      description: Needs the write scope. An entry that fails its CRC-32 is not stored.
      parameters:
        - { $ref: "#/components/parameters/IfMatch" }
        - { $ref: "#/components/parameters/IfNoneMatch" }
        - { $ref: "#/components/parameters/BuckTeam" }
      requestBody:
        content:
          application/octet-stream: {}
      responses:
        "202":
          description: It can be read through every node.
        "400": { $ref: "#/components/responses/BadRequest" }
        "401": { $ref: "#/components/responses/Unauthorized" }
        "403": { $ref: "#/components/responses/Forbidden" }
        "412": { $ref: "#/components/responses/PreconditionFailed" }
        "413":
          description: BAD_REQUEST. The entry is over the size limit of an artifact.
        "415": { $ref: "#/components/responses/UnknownEncoding" }
        "503": { $ref: "#/components/responses/Unavailable" }
  /artifacts/key/{key}:
    get:
      operationId: getBuckEntry
      tags: [Buck]
      summary: Download an entry
      description: Needs the read scope.
      parameters:
        - { $ref: "#/components/parameters/IfMatch" }
        - { $ref: "#/components/parameters/IfNoneMatch" }
        - { $ref: "#/components/parameters/Range" }
        - { $ref: "#/components/parameters/IfRange" }
        - { $ref: "#/components/parameters/BuckTeam" }
        - { name: key, in: path, required: true, description: A rule key., schema: { type: string } }
      responses:
        "200":
          description: The entry's metadata and data.
          content:
            application/octet-stream: {}
        "206": { $ref: "#/components/responses/ArtifactRange" }
        "304": { $ref: "#/components/responses/ArtifactNotModified" }
        "400": { $ref: "#/components/responses/BadRequest" }
        "401": { $ref: "#/components/responses/Unauthorized" }
        "403": { $ref: "#/components/responses/Forbidden" }
        "404": { $ref: "#/components/responses/NotFound" }
        "412": { $ref: "#/components/responses/PreconditionFailed" }
        "416": { $ref: "#/components/responses/BadRequest" }
        "503": { $ref: "#/components/responses/Unavailable" }
  /hybrid_thrift:
    post:
      operationId: callBuckThrift
      tags: [Buck]
      summary: Fetch, multi-fetch, check for, store or delete entries
      description: Store and delete need the write scope, and the other calls the read scope.
      parameters:
        - { $ref: "#/components/parameters/BuckTeam" }
        - name: X-Thrift-Protocol
          in: header
          description: The encoding of both structs.
          schema: { type: string, enum: [compact, binary], default: compact }
      requestBody:
        content:
          application/x-hybrid-thrift-binary: {}
      responses:
        "200":
          description: A BuckCacheResponse, which says whether the call succeeded, and then the data of each hit.
          content:
            application/x-hybrid-thrift-binary: {}
        "400": { $ref: "#/components/responses/BadRequest" }
        "401": { $ref: "#/components/responses/Unauthorized" }
        "403": { $ref: "#/components/responses/Forbidden" }
        "415": { $ref: "#/components/responses/UnknownEncoding" }
  /v2/user:
    get:
      operationId: getUser
      tags: [Turborepo]
      summary: Describe the caller to turbo link
      responses:
        "200":
          description: The caller.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/User" }
        "401": { $ref: "#/components/responses/TurboError" }
        "403": { $ref: "#/components/responses/TurboError" }
  /v2/teams:
    get:
      operationId: listTeams
      tags: [Turborepo]
      summary: List the teams of the caller
      responses:
        "200":
          description: The teams.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Teams" }
        "400": { $ref: "#/components/responses/TurboError" }
        "401": { $ref: "#/components/responses/TurboError" }
        "403": { $ref: "#/components/responses/TurboError" }
        "503": { $ref: "#/components/responses/TurboError" }
  /v2/teams/{id}:
    get:
      operationId: getTeam
      tags: [Turborepo]
      summary: Describe one team
      parameters:
        - name: id
          in: path
          required: true
          description: Its id or slug.
          schema: { type: string }
      responses:
        "200":
          description: The team.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Team" }
        "400": { $ref: "#/components/responses/TurboError" }
        "401": { $ref: "#/components/responses/TurboError" }
        "403": { $ref: "#/components/responses/TurboError" }
        "404": { $ref: "#/components/responses/TurboError" }
  /nx/v1/cache/{key}:
    $ref: "#/components/pathItems/PlainEntry"
  /ccache/{key}:
    $ref: "#/components/pathItems/PlainEntry"
  /sccache/{key}:
    $ref: "#/components/pathItems/PlainEntry"
  /gradle/{key}:
    $ref: "#/components/pathItems/PlainEntry"
  /bazel/ac/{key}:
    description: An instance name may follow /bazel. Each instance has its own action results, and all share the blobs.
    $ref: "#/components/pathItems/PlainEntry"
  /bazel/cas/{key}:
    $ref: "#/components/pathItems/PlainEntry"
  /up:
    get:
      operationId: checkTuistNode
      tags: [Tuist]
      summary: Check that the node is alive
      security: []
      responses:
        "200":
          description: A greeting with the version.
          content:
            text/plain:
              schema: { type: string }
  /api/cache/cas/{id}:
    parameters:
      - { $ref: "#/components/parameters/TuistAccount" }
      - { $ref: "#/components/parameters/TuistProject" }
      - { name: id, in: path, required: true, schema: { type: string } }
    get:
      operationId: getTuistCas
      tags: [Tuist]
      summary: Download a CAS artifact
      parameters:
        - { $ref: "#/components/parameters/IfMatch" }
        - { $ref: "#/components/parameters/IfNoneMatch" }
      responses:
        "200":
          description: The bytes.
          content: { application/octet-stream: {} }
        "206":
          description: The range that was asked for.
          content: { application/octet-stream: {} }
        "304": { $ref: "#/components/responses/ArtifactNotModified" }
        "400": { $ref: "#/components/responses/TuistError" }
        "401": { $ref: "#/components/responses/TuistError" }
        "402": { $ref: "#/components/responses/TuistError" }
        "403": { $ref: "#/components/responses/TuistError" }
        "404": { $ref: "#/components/responses/TuistError" }
        "412": { $ref: "#/components/responses/TuistError" }
        "416": { $ref: "#/components/responses/TuistError" }
        "422": { $ref: "#/components/responses/TuistError" }
        "503": { $ref: "#/components/responses/TuistError" }
    post:
      operationId: postTuistCas
      tags: [Tuist]
      summary: Store a CAS artifact
      parameters:
        - { $ref: "#/components/parameters/IfMatch" }
        - { $ref: "#/components/parameters/IfNoneMatch" }
        - { name: tuist-checksum-sha256, in: header, schema: { type: string, pattern: "^[0-9a-fA-F]{64}$" } }
      requestBody:
        required: true
        content: { application/octet-stream: {} }
      responses:
        "204":
          description: Stored now or before.
        "400": { $ref: "#/components/responses/TuistError" }
        "401": { $ref: "#/components/responses/TuistError" }
        "402": { $ref: "#/components/responses/TuistError" }
        "403": { $ref: "#/components/responses/TuistError" }
        "408": { $ref: "#/components/responses/TuistError" }
        "412": { $ref: "#/components/responses/TuistError" }
        "413": { $ref: "#/components/responses/TuistError" }
        "415": { $ref: "#/components/responses/TuistError" }
        "422": { $ref: "#/components/responses/TuistError" }
        "503": { $ref: "#/components/responses/TuistError" }
  /api/cache/keyvalue:
    parameters:
      - { $ref: "#/components/parameters/TuistAccount" }
      - { $ref: "#/components/parameters/TuistProject" }
    put:
      operationId: putTuistKeyValue
      tags: [Tuist]
      summary: Replace a list of values
      parameters:
        - { $ref: "#/components/parameters/IfMatch" }
        - { $ref: "#/components/parameters/IfNoneMatch" }
      requestBody:
        required: true
        content:
          {
            application/json:
              {
                schema:
                  {
                    type: object,
                    required: [cas_id, entries],
                    properties:
                      {
                        cas_id: { type: string },
                        entries:
                          {
                            type: array,
                            items: { type: object, required: [value], properties: { value: { type: string } } },
                          },
                      },
                  },
              },
          }
      responses:
        "204":
          description: Stored.
        "400": { $ref: "#/components/responses/TuistError" }
        "401": { $ref: "#/components/responses/TuistError" }
        "402": { $ref: "#/components/responses/TuistError" }
        "403": { $ref: "#/components/responses/TuistError" }
        "412": { $ref: "#/components/responses/TuistError" }
        "413": { $ref: "#/components/responses/TuistError" }
        "415": { $ref: "#/components/responses/TuistError" }
        "422": { $ref: "#/components/responses/TuistError" }
        "503": { $ref: "#/components/responses/TuistError" }
  /api/cache/keyvalue/{id}:
    parameters:
      - { $ref: "#/components/parameters/TuistAccount" }
      - { $ref: "#/components/parameters/TuistProject" }
      - { name: id, in: path, required: true, schema: { type: string } }
    get:
      operationId: getTuistKeyValue
      tags: [Tuist]
      summary: Read a list of values
      parameters:
        - { $ref: "#/components/parameters/IfMatch" }
        - { $ref: "#/components/parameters/IfNoneMatch" }
      responses:
        "200":
          description: The values, in their order.
          content:
            {
              application/json:
                {
                  schema:
                    {
                      type: object,
                      required: [entries],
                      properties:
                        {
                          entries:
                            {
                              type: array,
                              items: { type: object, required: [value], properties: { value: { type: string } } },
                            },
                        },
                    },
                },
            }
        "304": { $ref: "#/components/responses/ArtifactNotModified" }
        "400": { $ref: "#/components/responses/TuistError" }
        "401": { $ref: "#/components/responses/TuistError" }
        "402": { $ref: "#/components/responses/TuistError" }
        "403": { $ref: "#/components/responses/TuistError" }
        "404": { $ref: "#/components/responses/TuistError" }
        "412": { $ref: "#/components/responses/TuistError" }
        "422": { $ref: "#/components/responses/TuistError" }
        "503": { $ref: "#/components/responses/TuistError" }
  /api/cache/module/{id}:
    parameters:
      - { $ref: "#/components/parameters/TuistAccount" }
      - { $ref: "#/components/parameters/TuistProject" }
      - { name: id, in: path, required: true, schema: { type: string } }
      - { name: hash, in: query, required: true, schema: { type: string } }
      - { name: name, in: query, required: true, schema: { type: string } }
      - { name: cache_category, in: query, required: false, schema: { type: string } }
    head:
      operationId: headTuistModule
      tags: [Tuist]
      summary: Check for a module
      parameters:
        - { $ref: "#/components/parameters/IfMatch" }
        - { $ref: "#/components/parameters/IfNoneMatch" }
      responses:
        "204":
          description: It is stored.
        "304": { $ref: "#/components/responses/ArtifactNotModified" }
        "400": { $ref: "#/components/responses/TuistError" }
        "401": { $ref: "#/components/responses/TuistError" }
        "402": { $ref: "#/components/responses/TuistError" }
        "403": { $ref: "#/components/responses/TuistError" }
        "404": { $ref: "#/components/responses/TuistError" }
        "412": { $ref: "#/components/responses/TuistError" }
        "422": { $ref: "#/components/responses/TuistError" }
        "503": { $ref: "#/components/responses/TuistError" }
    get:
      operationId: getTuistModule
      tags: [Tuist]
      summary: Download a module
      parameters:
        - { $ref: "#/components/parameters/IfMatch" }
        - { $ref: "#/components/parameters/IfNoneMatch" }
      responses:
        "200":
          description: The bytes.
          content: { application/octet-stream: {} }
        "206":
          description: The range that was asked for.
          content: { application/octet-stream: {} }
        "304": { $ref: "#/components/responses/ArtifactNotModified" }
        "400": { $ref: "#/components/responses/TuistError" }
        "401": { $ref: "#/components/responses/TuistError" }
        "402": { $ref: "#/components/responses/TuistError" }
        "403": { $ref: "#/components/responses/TuistError" }
        "404": { $ref: "#/components/responses/TuistError" }
        "412": { $ref: "#/components/responses/TuistError" }
        "416": { $ref: "#/components/responses/TuistError" }
        "422": { $ref: "#/components/responses/TuistError" }
        "503": { $ref: "#/components/responses/TuistError" }
  /api/cache/module/start:
    parameters:
      - { $ref: "#/components/parameters/TuistAccount" }
      - { $ref: "#/components/parameters/TuistProject" }
      - { name: hash, in: query, required: true, schema: { type: string } }
      - { name: name, in: query, required: true, schema: { type: string } }
      - { name: cache_category, in: query, required: false, schema: { type: string } }
    post:
      operationId: startTuistUpload
      tags: [Tuist]
      summary: Begin the upload of a module
      responses:
        "200":
          description: The id is null if the module is stored already.
          content:
            {
              application/json:
                {
                  schema:
                    { type: object, required: [upload_id], properties: { upload_id: { type: [string, "null"] } } },
                },
            }
        "400": { $ref: "#/components/responses/TuistError" }
        "401": { $ref: "#/components/responses/TuistError" }
        "402": { $ref: "#/components/responses/TuistError" }
        "403": { $ref: "#/components/responses/TuistError" }
        "422": { $ref: "#/components/responses/TuistError" }
        "503": { $ref: "#/components/responses/TuistError" }
  /api/cache/module/part:
    parameters:
      - { $ref: "#/components/parameters/TuistAccount" }
      - { $ref: "#/components/parameters/TuistProject" }
      - { name: upload_id, in: query, required: true, schema: { type: string } }
      - { name: part_number, in: query, required: true, schema: { type: integer } }
    post:
      operationId: postTuistPart
      tags: [Tuist]
      summary: Send a part
      requestBody:
        required: true
        content: { application/octet-stream: {} }
      responses:
        "204":
          description: Received.
        "400": { $ref: "#/components/responses/TuistError" }
        "401": { $ref: "#/components/responses/TuistError" }
        "402": { $ref: "#/components/responses/TuistError" }
        "403": { $ref: "#/components/responses/TuistError" }
        "404": { $ref: "#/components/responses/TuistError" }
        "408": { $ref: "#/components/responses/TuistError" }
        "413": { $ref: "#/components/responses/TuistError" }
        "415": { $ref: "#/components/responses/TuistError" }
        "422": { $ref: "#/components/responses/TuistError" }
        "503": { $ref: "#/components/responses/TuistError" }
  /api/cache/module/complete:
    parameters:
      - { $ref: "#/components/parameters/TuistAccount" }
      - { $ref: "#/components/parameters/TuistProject" }
      - { name: upload_id, in: query, required: true, schema: { type: string } }
    post:
      operationId: completeTuistUpload
      tags: [Tuist]
      summary: Join the parts
      requestBody:
        required: true
        content:
          {
            application/json:
              {
                schema:
                  {
                    type: object,
                    required: [parts],
                    properties: { parts: { type: array, items: { type: integer } }, checksum_sha256: { type: string } },
                  },
              },
          }
      responses:
        "204":
          description: The module is stored.
        "400": { $ref: "#/components/responses/TuistError" }
        "401": { $ref: "#/components/responses/TuistError" }
        "402": { $ref: "#/components/responses/TuistError" }
        "403": { $ref: "#/components/responses/TuistError" }
        "404": { $ref: "#/components/responses/TuistError" }
        "413": { $ref: "#/components/responses/TuistError" }
        "415": { $ref: "#/components/responses/TuistError" }
        "422": { $ref: "#/components/responses/TuistError" }
        "503": { $ref: "#/components/responses/TuistError" }
  /api/cache/gradle/{id}:
    parameters:
      - { $ref: "#/components/parameters/TuistAccount" }
      - { $ref: "#/components/parameters/TuistProject" }
      - { name: id, in: path, required: true, schema: { type: string } }
    get:
      operationId: getTuistGradle
      tags: [Tuist]
      summary: Download a Gradle artifact
      parameters:
        - { $ref: "#/components/parameters/IfMatch" }
        - { $ref: "#/components/parameters/IfNoneMatch" }
      responses:
        "200":
          description: The bytes.
          content: { application/octet-stream: {} }
        "206":
          description: The range that was asked for.
          content: { application/octet-stream: {} }
        "304": { $ref: "#/components/responses/ArtifactNotModified" }
        "400": { $ref: "#/components/responses/TuistError" }
        "401": { $ref: "#/components/responses/TuistError" }
        "402": { $ref: "#/components/responses/TuistError" }
        "403": { $ref: "#/components/responses/TuistError" }
        "404": { $ref: "#/components/responses/TuistError" }
        "412": { $ref: "#/components/responses/TuistError" }
        "416": { $ref: "#/components/responses/TuistError" }
        "422": { $ref: "#/components/responses/TuistError" }
        "503": { $ref: "#/components/responses/TuistError" }
    put:
      operationId: putTuistGradle
      tags: [Tuist]
      summary: Store a Gradle artifact
      parameters:
        - { $ref: "#/components/parameters/IfMatch" }
        - { $ref: "#/components/parameters/IfNoneMatch" }
        - { name: tuist-checksum-sha256, in: header, schema: { type: string, pattern: "^[0-9a-fA-F]{64}$" } }
      requestBody:
        required: true
        content: { application/octet-stream: {} }
      responses:
        "200":
          description: It was stored before.
        "201":
          description: Stored.
        "400": { $ref: "#/components/responses/TuistError" }
        "401": { $ref: "#/components/responses/TuistError" }
        "402": { $ref: "#/components/responses/TuistError" }
        "403": { $ref: "#/components/responses/TuistError" }
        "408": { $ref: "#/components/responses/TuistError" }
        "412": { $ref: "#/components/responses/TuistError" }
        "413": { $ref: "#/components/responses/TuistError" }
        "415": { $ref: "#/components/responses/TuistError" }
        "422": { $ref: "#/components/responses/TuistError" }
        "503": { $ref: "#/components/responses/TuistError" }
  /api/cache/clean:
    parameters:
      - { $ref: "#/components/parameters/TuistAccount" }
      - { $ref: "#/components/parameters/TuistProject" }
    delete:
      operationId: cleanTuistProject
      tags: [Tuist]
      summary: Delete a project's artifacts
      responses:
        "204":
          description: None of them is served again.
        "400": { $ref: "#/components/responses/TuistError" }
        "401": { $ref: "#/components/responses/TuistError" }
        "402": { $ref: "#/components/responses/TuistError" }
        "403": { $ref: "#/components/responses/TuistError" }
        "422": { $ref: "#/components/responses/TuistError" }
        "503": { $ref: "#/components/responses/TuistError" }

components:
  pathItems:
    PlainEntry:
      parameters:
        - { $ref: "#/components/parameters/IfMatch" }
        - { $ref: "#/components/parameters/IfNoneMatch" }
        - name: key
          in: path
          required: true
          description: Under /ccache and /sccache it may hold slashes. /sccache also takes PROPFIND and MKCOL.
          schema: { type: string }
        - name: team
          in: query
          description: The caller's default unless given. /@team after the tool's name means the same.
          schema: { type: string }
      put:
        tags: [Other build tools]
        summary: Store an entry
        description: Needs the write scope. Under /nx a refusal has the status 403, unless it is of the credentials (401), a condition, a range or a coding.
        requestBody:
          content:
            application/octet-stream: {}
        responses:
          "200": { description: It can be read through every node. }
          "400": { $ref: "#/components/responses/PlainText" }
          "401": { $ref: "#/components/responses/PlainText" }
          "403": { $ref: "#/components/responses/PlainText" }
          "412": { $ref: "#/components/responses/PlainText" }
          "413": { $ref: "#/components/responses/PlainText" }
          "415": { $ref: "#/components/responses/PlainText" }
          "503": { $ref: "#/components/responses/PlainText" }
      get:
        tags: [Other build tools]
        summary: Download an entry
        description: Needs the read scope. A fault of the cluster is a 404, whose body names it.
        responses:
          "200": { description: The bytes as they were uploaded. }
          "206": { description: The part that Range asked for. }
          "304": { $ref: "#/components/responses/ArtifactNotModified" }
          "400": { $ref: "#/components/responses/PlainText" }
          "401": { $ref: "#/components/responses/PlainText" }
          "403": { $ref: "#/components/responses/PlainText" }
          "404": { $ref: "#/components/responses/PlainText" }
          "412": { $ref: "#/components/responses/PlainText" }
          "416": { $ref: "#/components/responses/PlainText" }
      head:
        tags: [Other build tools]
        summary: Check for an entry
        description: Needs the read scope.
        responses:
          "200": { description: It exists. Content-Length is its size. }
          "304": { $ref: "#/components/responses/ArtifactNotModified" }
          "400": { $ref: "#/components/responses/PlainText" }
          "401": { $ref: "#/components/responses/PlainText" }
          "403": { $ref: "#/components/responses/PlainText" }
          "404": { $ref: "#/components/responses/PlainText" }
          "412": { $ref: "#/components/responses/PlainText" }
      delete:
        tags: [Other build tools]
        summary: Delete an entry
        description: Needs the write scope.
        responses:
          "200": { description: It is gone or was never there. }
          "400": { $ref: "#/components/responses/PlainText" }
          "401": { $ref: "#/components/responses/PlainText" }
          "403": { $ref: "#/components/responses/PlainText" }
          "412": { $ref: "#/components/responses/PlainText" }
          "503": { $ref: "#/components/responses/PlainText" }

  securitySchemes:
    bearer:
      type: http
      scheme: bearer
      description: A node that has no credentials configured asks for none.

  parameters:
    Prefer:
      name: Prefer
      in: header
      description: >-
        With return=minimal, a MessagePack result that is no failure has only found, value, version, ttl_ms, tags and type,
        or only stored or deleted. With origin as well, a found entry also has its origin.
      schema: { type: string }
    Deadline:
      name: X-Cache-Deadline
      in: header
      description: >-
        An X-Cache-Clock with milliseconds added. Once that clock is past it, the request is 503 and changes nothing. So a
        write that was given up and sent elsewhere does not land on newer values when a hung node wakes. Other nodes ignore it.
      schema: { type: string }
    TuistAccount: { name: account_handle, in: query, required: true, schema: { type: string } }
    TuistProject: { name: project_handle, in: query, required: true, schema: { type: string } }
    Range:
      name: Range
      in: header
      description: One range of bytes. Several, or a malformed one, give the whole.
      schema: { type: string }
    IfRange:
      name: If-Range
      in: header
      description: The ETag of an earlier download. If the artifact has another now, the whole is sent.
      schema: { type: string }
    BuckTeam:
      name: X-Shoal-Team
      in: header
      description: The team. Without it, the first team of the credentials, or "default".
      schema: { type: string }
    Key:
      name: key
      in: path
      required: true
      description: Any text that is not blank, as one percent-encoded path segment. Leave it empty to give it in the query.
      schema: { type: string, minLength: 1, maxLength: 1024 }
    KeyInQuery:
      name: key
      in: query
      description: The key, if the path has none. A proxy that rewrites paths leaves it alone.
      schema: { type: string }
    KeyEncoding:
      name: key_encoding
      in: query
      description: Of the key in the query. It makes a long key that is not ASCII fit a proxy's request line.
      schema: { type: string, enum: [base64url] }
    TtlMs:
      name: ttl_ms
      in: query
      description: Milliseconds, in place of ttl.
      schema: { type: integer, minimum: 0 }
    Database:
      name: db
      in: query
      description: One of the tenant's databases, as Redis's SELECT numbers them.
      schema: { type: integer, minimum: 0, maximum: 15, default: 0 }
    IfMatch:
      name: If-Match
      in: header
      description: ETags, or * for any. The key must exist with one of them. A weak tag never matches.
      schema: { type: string }
    IfNoneMatch:
      name: If-None-Match
      in: header
      description: ETags, weak or strong, or * for any. If the key exists with one of them, a read is 304 and a write 412.
      schema: { type: string }
    CacheTags:
      name: X-Cache-Tags
      in: header
      description: Up to 32 tags for a purge to name, percent-encoded and joined by commas. Each has up to 128 characters and no comma.
      schema: { type: string }
    CacheLease:
      name: X-Cache-Lease
      in: header
      description: A lease on the key, which a PUT fills and a DELETE gives up. 412 if it no longer stands.
      schema: { type: string }
    Consistency:
      name: consistency
      in: query
      description: How many owners must answer. With "one", an old value may be read.
      schema: { type: string, enum: [one, quorum, all], default: quorum }
    Hash:
      name: hash
      in: path
      required: true
      description: The hash of the task.
      schema: { type: string }
    TeamId:
      name: teamId
      in: query
      description: The id of the team. With neither this nor slug, the default team of the caller.
      schema: { type: string }
    TeamSlug:
      name: slug
      in: query
      description: The slug of the team.
      schema: { type: string }

  headers:
    ETag:
      description: The version of the value, in double quotes.
      required: true
      schema: { type: string, pattern: '^"[0-9]+"$' }
    CacheTags:
      description: The tags, if there are any, in the form that a PUT takes. Left out if it would be over 8 KiB.
      schema: { type: string, maxLength: 8192 }
    CacheType:
      description: Absent for a string.
      schema: { type: string, const: hash }
    CacheTagsOmitted:
      description: The number of tags, if they are too long for X-Cache-Tags. The envelope has them.
      schema: { type: integer, minimum: 1 }
    ArtifactDuration:
      description: As it was uploaded.
      schema: { type: integer, minimum: 0 }
    ArtifactTag:
      description: As it was uploaded.
      schema: { type: string }
    ArtifactSha:
      description: As it was uploaded.
      schema: { type: string }
    ArtifactDirtyHash:
      description: As it was uploaded.
      schema: { type: string }

  responses:
    TuistError:
      description: The request failed.
      content:
        {
          application/json:
            { schema: { type: object, required: [message], properties: { message: { type: string } } } },
        }
    PlainText:
      description: The cause, in words.
      content:
        text/plain: {}
    ArtifactNotModified:
      description: If-None-Match names the present upload.
    ArtifactRange:
      description: The bytes that Content-Range names.
      content:
        application/octet-stream: {}
    BadRequest:
      description: BAD_REQUEST. The message names what is wrong.
      content:
        application/json:
          schema: { $ref: "#/components/schemas/Error" }
    Unauthorized:
      description: UNAUTHORIZED. The credentials are missing or unknown.
      content:
        application/json:
          schema: { $ref: "#/components/schemas/Error" }
    Forbidden:
      description: FORBIDDEN. The credentials lack the scope, or the key is outside their key_prefix.
      content:
        application/json:
          schema: { $ref: "#/components/schemas/Error" }
    NotFound:
      description: NOT_FOUND. The key is absent, expired or evicted.
      content:
        application/json:
          schema: { $ref: "#/components/schemas/Error" }
    NotModified:
      description: If-None-Match names the present version.
      headers:
        ETag: { $ref: "#/components/headers/ETag" }
    PreconditionFailed:
      description: PRECONDITION_FAILED. If-Match, If-None-Match or X-Cache-Lease does not hold, and nothing was stored.
      content:
        application/json:
          schema: { $ref: "#/components/schemas/Error" }
    TooLarge:
      description: BAD_REQUEST. The body (4 MiB by default) or the batch is over its limit.
      content:
        application/json:
          schema: { $ref: "#/components/schemas/Error" }
    UnknownEncoding:
      description: BAD_REQUEST. Content-Encoding is neither gzip nor identity.
      content:
        application/json:
          schema: { $ref: "#/components/schemas/Error" }
    Unavailable:
      description: >-
        UNAVAILABLE if too few nodes answered; such a plain write may still take effect, and a conditional write
        or other atomic operation only if outcome is unknown. DRAINING if this node is leaving
        and refused a write.
      content:
        application/json:
          schema: { $ref: "#/components/schemas/Error" }
    TurboError:
      description: The cause, in both shapes that Turborepo clients read.
      content:
        application/json:
          schema: { $ref: "#/components/schemas/TurboError" }

  schemas:
    ErrorCode:
      type: string
      enum:
        [
          BAD_REQUEST,
          UNAUTHORIZED,
          FORBIDDEN,
          NOT_FOUND,
          CONFLICT,
          PRECONDITION_FAILED,
          DRAINING,
          UNAVAILABLE,
          INTERNAL,
        ]
    Error:
      type: object
      required: [error, code]
      properties:
        error: { type: string }
        code: { $ref: "#/components/schemas/ErrorCode" }
        outcome: { type: string, const: unknown, description: The operation may have taken effect or may yet. }
    Counter:
      type: object
      required: [key, value]
      properties:
        key: { type: string }
        value: { type: integer, minimum: -9007199254740991, maximum: 9007199254740991 }
        ttl_ms: { type: integer, minimum: 1, description: Time left. Absent if it does not expire. }
    Touched:
      type: object
      required: [key, touched]
      properties:
        key: { type: string }
        touched: { type: boolean, const: true }
        ttl_ms: { type: integer, minimum: 1, description: Time left. Absent if it does not expire. }
    Lease:
      type: object
      required: [key, lease, ttl_ms]
      properties:
        key: { type: string }
        lease: { type: string, description: Opaque. Send it back as X-Cache-Lease. }
        ttl_ms: { type: integer, minimum: 1, description: How long the lease lasts. }
    Purge:
      type: object
      description: Exactly one of the two.
      minProperties: 1
      maxProperties: 1
      properties:
        prefix: { type: string, minLength: 1, maxLength: 1024, description: Plain text and not a glob. }
        tag: { type: string, minLength: 1, maxLength: 128 }
    Purged:
      type: object
      required: [purged, node]
      properties:
        purged: { type: boolean, const: true }
        node: { $ref: "#/components/schemas/Node" }
    Node:
      type: string
      description: The id of the node that answered.
    Owners:
      type: array
      description: Node ids, primary first.
      items: { type: string }
    Stored:
      type: object
      required: [key, stored, bytes, node, owners]
      properties:
        key: { type: string }
        stored: { type: boolean, const: true }
        ttl_ms: { type: integer, minimum: 1, description: Time left. Absent if it does not expire. }
        bytes: { type: integer, minimum: 0 }
        node: { $ref: "#/components/schemas/Node" }
        owners: { $ref: "#/components/schemas/Owners" }
    Deleted:
      type: object
      required: [key, deleted, node, owners]
      properties:
        key: { type: string }
        deleted: { type: boolean, const: true }
        node: { $ref: "#/components/schemas/Node" }
        owners: { $ref: "#/components/schemas/Owners" }
    Placement:
      type: object
      required: [key, node, owners]
      properties:
        key: { type: string }
        node: { $ref: "#/components/schemas/Node" }
        owners: { $ref: "#/components/schemas/Owners" }
    Partitions:
      type: object
      required: [tenant, nodes, groups, partitions]
      properties:
        tenant: { type: string, description: The caller's. A key's partition depends on it. }
        nodes: { type: array, items: { type: string }, description: The ids of the nodes that own anything. }
        groups:
          type: array
          description: Sets of owners, as indexes into nodes.
          items: { type: array, items: { type: integer, minimum: 0 } }
        partitions:
          type: array
          description: For each partition, an index into groups.
          items: { type: integer, minimum: 0 }
    Tags:
      type: array
      description: Absent if the entry has none.
      minItems: 1
      items: { type: string }
    Type:
      type: string
      enum: [string, hash]
      default: string
      description: 'The value of a hash is a JSON object with at least one field. Each is a string, or {"base64":"…"}.'
    Envelope:
      type: object
      required: [key, value, value_encoding, version, origin, last_updated, node, owners]
      properties:
        key: { type: string }
        value: { type: string, contentEncoding: base64 }
        value_encoding: { type: string, const: base64 }
        ttl_ms: { type: integer, minimum: 1, description: Time left. Absent if it does not expire. }
        expires_at: { type: string, format: date-time }
        tags: { $ref: "#/components/schemas/Tags" }
        type: { type: string, const: hash, description: Absent for a string. }
        version: { type: integer, description: Grows with each write but not by 1. }
        origin: { type: string, description: The node that chose the version. }
        last_updated:
          {
            type: string,
            format: date-time,
            description: The version as a time. It follows the fastest clock in the cluster.,
          }
        node: { $ref: "#/components/schemas/Node" }
        owners: { $ref: "#/components/schemas/Owners" }
    Keys:
      type: object
      properties:
        keys:
          type: array
          maxItems: 10000
          items: { type: string }
    Items:
      type: object
      properties:
        ttl_ms: { type: integer, minimum: 0, description: For the items that give none. Absent means no expiry. }
        ttl: { type: string, description: A duration in place of ttl_ms. Either may be in the query instead. }
        items:
          type: array
          maxItems: 10000
          items:
            type: object
            required: [key]
            properties:
              key: { type: string }
              value: { type: string, description: Absent means empty. In MessagePack it may be bytes. }
              value_encoding:
                { type: string, description: With base64 the value is standard padded base64. Else it is text. }
              ttl_ms: { type: integer, minimum: 0, description: 0 means no expiry. }
              ttl: { type: string, description: A duration such as 30s in place of ttl_ms. }
              tags: { type: array, items: { type: string }, description: For a purge by tag. }
              type: { $ref: "#/components/schemas/Type" }
    BatchGetResults:
      type: object
      required: [results, node]
      properties:
        results:
          type: array
          items:
            type: object
            required: [key, found]
            properties:
              key: { type: string }
              found: { type: boolean }
              value: { type: string, contentEncoding: base64, description: Absent if empty. Bytes in MessagePack. }
              value_encoding: { type: string, const: base64 }
              ttl_ms: { type: integer, minimum: 1, description: Time left. Absent if it does not expire. }
              expires_at: { type: string, format: date-time }
              tags: { $ref: "#/components/schemas/Tags" }
              type: { type: string, const: hash, description: Absent for a string. }
              version: { type: integer, description: Grows with each write but not by 1. }
              origin: { type: string, description: The node that chose the version. }
              last_updated: { type: string, format: date-time }
              owners: { $ref: "#/components/schemas/Owners" }
              error: { type: string }
              code: { type: string, const: FORBIDDEN, description: The key is outside the caller's key_prefix. }
        node: { $ref: "#/components/schemas/Node" }
    BatchPutResults:
      type: object
      required: [results, node]
      properties:
        results:
          type: array
          items:
            type: object
            required: [key, stored]
            properties:
              key: { type: string }
              stored: { type: boolean }
              bytes: { type: integer, description: Absent if 0. }
              owners: { $ref: "#/components/schemas/Owners" }
              error: { type: string }
              code: { $ref: "#/components/schemas/ErrorCode" }
              outcome: { type: string, const: unknown, description: Sending it again could undo an atomic operation. }
        node: { $ref: "#/components/schemas/Node" }
    BatchDeleteResults:
      type: object
      required: [results, node]
      properties:
        results:
          type: array
          items:
            type: object
            required: [key, deleted]
            properties:
              key: { type: string }
              deleted: { type: boolean }
              owners: { $ref: "#/components/schemas/Owners" }
              error: { type: string }
              code: { $ref: "#/components/schemas/ErrorCode" }
              outcome: { type: string, const: unknown, description: Sending it again could undo an atomic operation. }
        node: { $ref: "#/components/schemas/Node" }
    KeyPage:
      type: object
      required: [keys, next_cursor, total_matched, truncated, node]
      properties:
        keys: { type: array, items: { type: string } }
        next_cursor: { type: string, description: Empty on the last page. }
        total_matched: { type: integer, description: Keys in all pages together. }
        truncated: { type: boolean, description: More than max keys match. }
        node: { $ref: "#/components/schemas/Node" }
        partial_nodes:
          type: array
          description: Nodes that gave no answer. Keys that cannot be vouched for without them are left out.
          items: { type: string }
        prefix:
          { type: string, description: As it was asked for. A node of the first release ignores it and leaves it out. }
        tag:
          { type: string, description: As it was asked for. A node of the first release ignores it and leaves it out. }
    CountPart:
      type: object
      required: [count, examples, next_cursor, progress, node]
      properties:
        count: { type: integer, description: The keys of this part alone. }
        examples: { type: array, maxItems: 5, items: { type: string } }
        next_cursor: { type: string, description: Empty in the last part. }
        progress: { type: number, minimum: 0, maximum: 1, description: The share of the walk that is done. }
        node: { $ref: "#/components/schemas/Node" }
    ScanPage:
      type: object
      required: [entries, next_cursor, progress, formation, node]
      properties:
        entries:
          type: array
          items:
            type: object
            required: [key, bytes]
            properties:
              key: { type: string }
              bytes: { type: integer, description: The size of the value on one of its owners. }
              db: { type: integer, minimum: 1, maximum: 15, description: "Only with db=all, and absent for 0." }
        next_cursor: { type: string, description: Empty on the last page. }
        progress: { type: number, minimum: 0, maximum: 1, description: The share of the walk that is done. }
        formation: { type: string, description: "If it changes during a walk, the whole cluster has started anew." }
        node: { $ref: "#/components/schemas/Node" }
    Usage:
      type: object
      required: [keys, bytes, memory_bytes, hits, misses, hit_rate, evictions]
      properties:
        keys: { type: integer }
        bytes: { type: integer, description: Of the values alone. }
        memory_bytes: { type: integer, description: "What one copy takes, with keys and overhead." }
        hits: { type: integer }
        misses: { type: integer }
        hit_rate: { type: [number, "null"], minimum: 0, maximum: 1 }
        evictions: { type: integer }
    Insights:
      type: object
      required:
        [
          tenant,
          prefix,
          total,
          hot,
          big,
          prefixes,
          other_prefixes,
          miss_causes,
          curve,
          window_seconds,
          hot_window_seconds,
          estimated,
          node,
          partial_nodes,
        ]
      properties:
        tenant: { type: string }
        prefix: { type: string }
        total: { $ref: "#/components/schemas/Usage" }
        hot:
          type: array
          description: The keys with the most reads and writes, hottest first.
          items:
            type: object
            required: [key, db, reads, writes, per_second]
            properties:
              key: { type: string }
              db: { type: integer }
              reads: { type: integer }
              writes: { type: integer }
              per_second: { type: number }
        big:
          type: array
          description: The largest values, largest first.
          items:
            type: object
            required: [key, db, bytes]
            properties: { key: { type: string }, db: { type: integer }, bytes: { type: integer } }
        prefixes:
          type: array
          description: >-
            The largest and the busiest, up to and with the next colon or slash, largest first. The row whose prefix is
            the query's own has the keys with neither.
          items:
            type: object
            required: [prefix, db, bytes, keys, memory_bytes, hits, misses, hit_rate, evictions]
            properties:
              prefix: { type: string }
              db: { type: integer }
              bytes: { type: integer }
              keys: { type: integer }
              memory_bytes: { type: integer }
              hits: { type: integer }
              misses: { type: integer }
              hit_rate: { type: [number, "null"] }
              evictions: { type: integer }
        other_prefixes:
          description: The sum of those that are not listed.
          oneOf: [{ $ref: "#/components/schemas/Usage" }, { type: "null" }]
        miss_causes:
          type: object
          description: They add up to the total's misses.
          required: [never_stored, expired, evicted, purged, deleted, unknown]
          properties:
            never_stored: { type: integer }
            expired: { type: integer }
            evicted: { type: integer }
            purged: { type: integer }
            deleted: { type: integer }
            unknown: { type: integer }
        curve:
          type: array
          description: The hit rate with less and more memory, least first. Empty if the sample is too small.
          items:
            type: object
            required: [scale, memory_bytes, hit_rate]
            properties:
              scale: { type: number, description: A multiple of the present memory. }
              memory_bytes: { type: integer, description: "Each node's memory for entries, or the tenant's quota." }
              hit_rate: { type: number, minimum: 0, maximum: 1 }
        tenants:
          type: array
          description: Only with the admin scope. Memory includes artifacts.
          items:
            type: object
            required: [tenant, quota_bytes, keys, memory_bytes, hits, misses, hit_rate, evictions]
            properties:
              tenant: { type: string }
              quota_bytes: { type: [integer, "null"], description: On each node. }
              keys: { type: integer }
              memory_bytes: { type: integer }
              hits: { type: integer }
              misses: { type: integer }
              hit_rate: { type: [number, "null"] }
              evictions: { type: integer }
        window_seconds: { type: integer, description: How far back reads and evictions are counted. }
        hot_window_seconds: { type: integer, description: The same for hot. }
        estimated:
          type: array
          description: The parts that rest on a sample.
          items: { enum: [keys, big, hot, reads, evictions, miss_causes, curve, tenants] }
        node: { $ref: "#/components/schemas/Node" }
        partial_nodes:
          type: array
          description: Members that gave no answer, or run a release without insights.
          items: { type: string }
    Capability:
      type: string
      enum: [cache.read, cache.write, cache.admin]
    Caller:
      type: object
      required: [id, scopes, capabilities, tenant]
      properties:
        id: { type: string }
        scopes:
          type: array
          items: { type: string, enum: [read, write, admin] }
        capabilities:
          type: array
          items: { $ref: "#/components/schemas/Capability" }
        tenant: { type: string, description: Whose keys and artifacts the caller sees. }
        teams:
          type: array
          description: The build teams that the caller may use. Left out if it may use any.
          items: { type: string }
        key_prefix: { type: string, description: What the caller's keys must start with. Left out if it may use any. }
    Permission:
      type: object
      required: [capability, allowed]
      properties:
        capability: { $ref: "#/components/schemas/Capability" }
        allowed: { type: boolean }
    TurboError:
      type: object
      required: [code, message, error]
      properties:
        code: { type: string }
        message: { type: string }
        error:
          type: object
          required: [code, message]
          properties:
            code: { type: string }
            message: { type: string }
    CachingStatus:
      type: object
      required: [status]
      properties:
        status: { type: string, const: enabled }
    ArtifactUrls:
      type: object
      required: [urls]
      properties:
        urls: { type: array, items: { type: string } }
    Hashes:
      type: object
      required: [hashes]
      properties:
        hashes: { type: array, items: { type: string } }
    ArtifactInfos:
      type: object
      additionalProperties:
        oneOf:
          - { type: "null" }
          - { $ref: "#/components/schemas/ArtifactInfo" }
          - { $ref: "#/components/schemas/ArtifactFailure" }
    ArtifactInfo:
      type: object
      required: [size, taskDurationMs]
      properties:
        size: { type: integer, minimum: 0 }
        taskDurationMs: { type: integer, minimum: 0 }
        tag: { type: string }
        sha: { type: string }
        dirtyHash: { type: string }
    ArtifactFailure:
      type: object
      required: [error]
      properties:
        error:
          type: object
          required: [message]
          properties:
            message: { type: string }
    ArtifactEvents:
      type: array
      items:
        type: object
        required: [sessionId, source, event, hash]
        properties:
          sessionId: { type: string }
          source: { type: string, enum: [LOCAL, REMOTE] }
          event: { type: string, enum: [HIT, MISS] }
          hash: { type: string }
          duration: { type: integer, minimum: 0 }
    User:
      type: object
      required: [user]
      properties:
        user:
          type: object
          required: [id, username, email]
          properties:
            id: { type: string }
            username: { type: string }
            email: { type: string }
            name: { type: string }
    Teams:
      type: object
      required: [teams]
      properties:
        teams:
          type: array
          items: { $ref: "#/components/schemas/Team" }
    Team:
      type: object
      required: [id, slug, name, createdAt, created, membership]
      properties:
        id: { type: string }
        slug: { type: string }
        name: { type: string }
        createdAt: { type: integer, minimum: 0 }
        created: { type: string, format: date-time }
        membership:
          type: object
          required: [role]
          properties:
            role: { type: string, enum: [OWNER, MEMBER, VIEWER] }
