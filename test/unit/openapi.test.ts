import { expect, test } from 'vitest';
import { createRouter } from '../../src/net/http/router.js';
import { createAdapterRouters } from '../../src/protocols/build-tools/adapters.js';
import { restRoutes } from '../../src/protocols/rest/api.js';
import { describedRoutes } from '../support/openapi.js';

const unnamed = (route: string) => route.replace(/\{\/:\w+\}|\/[:*]\w+|\/\{\w+\}/g, '/{}');

// That every described route answers as described is shown by the cluster test.
test('no registered route is missing from openapi.yaml', () => {
  const routers = [createRouter(restRoutes({ nodeId: 'a' }), {}), ...createAdapterRouters({})];
  const registered = routers
    .flatMap((router) => router.stack)
    // A regular expression is an adapter's catch-all for preflights and errors.
    .filter(({ path }) => typeof path === 'string')
    // The router adds HEAD to every GET.
    .flatMap(({ path, methods }) =>
      methods.filter((method) => method !== 'HEAD' || !methods.includes('GET')).map((method) => `${method} ${path}`),
    )
    // OpenAPI 3.1 has no words for WebDAV's methods.
    .filter((route) => !/^(PROPFIND|MKCOL) /.test(route))
    .map(unnamed);
  expect(registered).toEqual(expect.arrayContaining(['HEAD /v1/cache/{}', 'PUT /artifacts/{}']));
  const described = describedRoutes.map(unnamed);
  expect(registered.filter((route) => !described.includes(route))).toEqual([]);
});
