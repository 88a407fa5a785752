// Loads prom-client, which the daemon does only once it is asked for metrics.
//
// Node 20 stops following the links in a path if the last file that the process looked at was a socket. Where the package
// lies behind a link, as with pnpm, an `import` then gives a module without exports, for good.
import { statSync } from 'node:fs';
import { createRequire } from 'node:module';
import type * as Client from 'prom-client';

function load(): typeof Client {
  statSync('/');
  return createRequire(import.meta.url)('prom-client') as typeof Client;
}

export const { collectDefaultMetrics, Counter, Gauge, Registry } = load();
export type Registry = Client.Registry;
export type Histogram = Client.Histogram;
