// What the tools for thin, cache and era metadata share: options, listings, XML, reports and the staging of new metadata.
//
// - An output is touched only once all of the input has been read and found sound.
export { flag, numberOption, OUTPUT_OPTION, parseFiles, QUIET_OPTION, text, withMetadata } from './options.js';
export { attributes, listMetadata, type Write, writing } from './output.js';
export { CHECK_OPTIONS, type Findings, report } from './report.js';
export { installOn, openDraft, requireUnused, rewrite } from './staging.js';
export { type Element, type Grammar, reading, UnreadableInput, readElements } from './xml.js';
