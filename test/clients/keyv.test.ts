import keyvTestSuite, { keyvIteratorTests } from '@keyv/test-suite';
import Keyv from 'keyv';
import * as vitest from 'vitest';
import { ShoalClient } from '../../src/client/index.js';
import { KeyvShoal } from '../../src/client/keyv.js';
import type { Cluster } from '../support/cluster.js';
import { startEmbedded } from '../support/embedded.js';

const { afterAll, beforeAll, describe, expect, test } = vitest;

let cluster: Cluster;
let client: ShoalClient;
beforeAll(async () => {
  cluster = await startEmbedded();
  client = new ShoalClient(cluster.nodes.map((node) => node.apiUrl));
});
afterAll(() => cluster?.stop());

const store = () => new KeyvShoal(client);

describe('the suite of Keyv', () => keyvTestSuite(vitest, Keyv, store));
describe('its iterator suite', () => keyvIteratorTests(vitest, Keyv, store));

test('clear keeps to its namespace, with or without the prefix of Keyv', async () => {
  const [bare, nested] = [
    new Keyv({ store: store(), namespace: 'a', useKeyPrefix: false }),
    new Keyv({ store: store(), namespace: 'a:b' }),
  ];
  await Promise.all([bare.set('k', 1), nested.set('k', 2), client.set('k', 3)]);
  await bare.clear();
  expect([await bare.get('k'), await nested.get('k'), await client.get('k')]).toEqual([undefined, 2, 3]);
});

test('disconnect closes only a client that the store made', async () => {
  const own = new KeyvShoal(cluster.nodes[0].apiUrl);
  await Promise.all([own.disconnect(), store().disconnect()]);
  await expect(own.get('k')).rejects.toMatchObject({ code: 'CLOSED' });
  expect(await client.has('absent')).toBe(false);
});
