// The tier of `npm test`.
import config from '../ava.config.js';

/** All their tests are in the full tier, and just loading them takes seconds. */
export const FULL_FOLDERS = ['test/ceph', 'test/guest', 'test/interop'];

export default {
  ...config,
  files: [...config.files, ...FULL_FOLDERS.map((folder) => `!${folder}/**`)],
  match: ['![full] *'],
};
