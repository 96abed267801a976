import { readFileSync } from 'node:fs';
import { Ajv2020 } from 'ajv/dist/2020.js';
import addFormats from 'ajv-formats';
import { expect } from 'vitest';
import { parse } from 'yaml';
import type { Answer } from './request.js';

export const descriptionText = readFileSync(new URL('../../openapi.yaml', import.meta.url), 'utf8');

// Clients must allow fields that they do not know, but a field that shoal sends must be described.
const description = parse(descriptionText, (_name, value) =>
  value?.type === 'object' && value.properties ? { additionalProperties: false, ...value } : value,
);
const ajv = new Ajv2020({ strictSchema: false, allErrors: true });
addFormats(ajv);
ajv.addSchema(description, 'openapi');

function resolve(node) {
  if (node?.$ref === undefined) return node;
  const steps = decodeURIComponent(node.$ref).split('/').slice(1);
  return steps.reduce((parent, step) => parent[step.replaceAll('~1', '/')], description);
}

function expectValid(schema, value, what: string) {
  const validate = schema.$ref ? ajv.getSchema(`openapi${schema.$ref}`) : ajv.compile(schema);
  expect(validate(value) ? [] : validate.errors, `${what}: ${JSON.stringify(value)?.slice(0, 500)}`).toEqual([]);
}

/** Each as `GET /v1/cache/{key}`. */
export const describedRoutes: string[] = Object.entries(description.paths).flatMap(([path, item]) =>
  Object.keys(resolve(item))
    .filter((name) => name !== 'parameters')
    .map((method) => `${method.toUpperCase()} ${path}`),
);

/** Fails unless openapi.yaml describes this answer's status, headers and body. Gives the route that it matched. */
export function expectDescribed(method: string, target: string, answer: Answer): string {
  const sent = `${method} ${target.split('?')[0]}`;
  const route =
    describedRoutes.find((known) => known === sent) ??
    describedRoutes.find((known) => new RegExp(`^${known.replace(/\{\w+\}/g, '[^/]*')}$`).test(sent));
  expect(route, `${sent} is described`).toBeDefined();
  const operation = resolve(description.paths[route.split(' ')[1]])[method.toLowerCase()];
  const response = resolve(operation.responses[answer.status]);
  expect(response, `${route} describes ${answer.status} ${answer.text.slice(0, 200)}`).toBeDefined();

  for (const [name, reference] of Object.entries(response.headers ?? {})) {
    const { schema, required } = resolve(reference);
    const value = answer.headers[name.toLowerCase()];
    if (required || value !== undefined) expectValid(schema, schema.type === 'integer' ? Number(value) : value, name);
  }
  if (response.content !== undefined && method !== 'HEAD') {
    const type = answer.headers['content-type']?.split(';')[0];
    expect(Object.keys(response.content), route).toContain(type);
    const { schema } = response.content[type];
    if (schema) expectValid(schema, type === 'application/json' ? answer.json : answer.text, route);
  }
  return route;
}
