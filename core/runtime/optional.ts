import { createRequire } from 'node:module';

/** The second has what the installation had to build by itself. */
const [usual, rebuilt] = [import.meta.url, new URL('../../native/add-ons/', import.meta.url)].map(createRequire);

/** Loads a library that may be missing, and throws if it is. */
export function requireOptional<Library>(name: string): Library {
  try {
    return usual!(name) as Library;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'MODULE_NOT_FOUND') throw error;
    return rebuilt!(name) as Library;
  }
}
