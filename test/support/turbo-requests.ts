// Turborepo's requests for one team, made by hand.
import { once } from 'node:events';
import { type ClientRequest, request as httpRequest, type IncomingMessage } from 'node:http';
import { expect } from 'vitest';
import { digestOf, MIB } from './artifact-nodes.js';
import type { TestNode } from './cluster.js';

export const TOKEN = 'turbo-test-token';
export const SIZE_MAX = 52 * MIB;
export const ENV = { SHOAL_AUTH_TOKEN: TOKEN, SHOAL_MAX_MEMORY: '256MiB', SHOAL_MAX_ARTIFACT_SIZE: String(SIZE_MAX) };

export const at = (hash: string) => `/v8/artifacts/${hash}?slug=acme`;
export const CHUNKED = { 'transfer-encoding': 'chunked' };

export function put(node: TestNode, hash: string, body: string | Buffer, headers = {}) {
  return node.request(at(hash), { method: 'PUT', body, headers });
}

export function query(node: TestNode, hashes: unknown) {
  return node.request('/v8/artifacts?slug=acme', { json: { hashes } });
}

export function startRequest(node: TestNode, method: string, hash: string, headers = {}): ClientRequest {
  const options = { method, agent: false, headers: { authorization: `Bearer ${TOKEN}`, ...headers } };
  return httpRequest(node.apiUrl + at(hash), options).on('error', () => {});
}

export const write = (upload: ClientRequest, bytes: Buffer) => new Promise((resolve) => upload.write(bytes, resolve));
export const responseTo = async (sent: ClientRequest) => (await once(sent, 'response'))[0] as IncomingMessage;

export async function expectThrough(nodes: TestNode[], hash: string, body: Buffer) {
  for (const node of nodes) {
    const answer = await node.request(at(hash));
    expect([answer.status, digestOf(answer.body)]).toEqual([200, digestOf(body)]);
  }
}
