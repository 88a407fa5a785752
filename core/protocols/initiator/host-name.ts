import { hostname } from 'node:os';

/** This host's name, in the characters that an IQN or an NQN may have. */
export function hostLabel(): string {
  return hostname()
    .toLowerCase()
    .replace(/[^a-z0-9.-]/g, '-');
}
