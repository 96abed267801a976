import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { parse } from 'yaml';

interface Service {
  build?: string;
  environment: Record<string, string>;
  ports: string[];
  volumes: string[];
  stop_grace_period: string;
}

export const COMPOSE_PATH = fileURLToPath(new URL('../../docker-compose.cluster.yml', import.meta.url));

const services: Record<string, Service> = parse(readFileSync(COMPOSE_PATH, 'utf8'), { merge: true }).services;

/** The services of the compose file that run shoal, by name. */
export const composeNodes = Object.fromEntries(Object.entries(services).filter(([, { build }]) => build));

const { SHOAL_SEEDS, SHOAL_NODE_ID, SHOAL_SNAPSHOT_PATH, SHOAL_RESP_ADDR, ...rest } =
  composeNodes['shoal-1'].environment;

/** The nodes' settings, less those that name an address or a folder in a container. */
export const composeSettings = rest;
