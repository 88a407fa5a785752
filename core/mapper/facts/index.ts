// What is remembered about ranges of disks.
//
// - Facts are found by a disk's names and a range of it, never by a table's text or a device's number.
// - No line builds on a lower generation than its range has reached, unless an operator has accepted that.
// - A warning is durable before anything relies on it. A generation may be saved late, and is then only too low.
export { LineFacts, type Restored } from './held-range.js';
export { lastingName, nameOfDevice, rangesOn, rangesUnder } from './places.js';
export { FactStore, type SavedFacts, type Written } from './store.js';
