// The `raid` and `mirror` targets. Both run on `array/`, and differ in their table lines and their metadata.
export { raid } from './levels/target.js';
export { mirror } from './mirror/target.js';
