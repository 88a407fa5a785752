import { createRequire } from 'node:module';

/** Undefined if the library is not installed, or was not compiled for this Node. */
export function optional<Library>(name: string): Library | undefined {
  try {
    return createRequire(import.meta.url)(name) as Library;
  } catch {
    return undefined;
  }
}
