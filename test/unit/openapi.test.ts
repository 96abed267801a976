import { expect, test } from 'vitest';
import { restRoutes } from '../../src/protocols/rest/api.js';
import { adaptersWith } from '../support/adapters.js';
import { describedRoutes } from '../support/openapi.js';

const unnamed = (route: string) => route.replace(/\{\/:\w+\}|\/[:*]\w+|\/\{\w+\}/g, '/{}');

// That every described route answers as described is shown by the cluster test.
test('no registered route is missing from openapi.yaml', () => {
  const registered = [...restRoutes({ nodeId: 'a' }), ...adaptersWith().routes]
    .map(({ method, path }) => `${method} ${path}`)
    // OpenAPI 3.1 has no words for WebDAV's methods.
    .filter((route) => !/^(PROPFIND|MKCOL) /.test(route))
    .map(unnamed);
  expect(registered).toEqual(expect.arrayContaining(['HEAD /v1/cache/{}', 'PUT /artifacts/{}']));
  const described = describedRoutes.map(unnamed);
  expect(registered.filter((route) => !described.includes(route))).toEqual([]);
});
