// A fast device in front of a slow one.
export { cache } from './blocks/target.js';
export { writecache } from './writes/target.js';
