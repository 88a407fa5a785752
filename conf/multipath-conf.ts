// Checking, comparing, repairing and editing a multipath.conf, as functions of its content. None touches a file.
import { lint } from './checks/lint.js';
import { type Document, parseDocument, requireReadable } from './document/document.js';
import { getValues, setValue, unsetValue } from './document/edit.js';
import { parseKey } from './document/key.js';
import { type Repair, repairDocument } from './document/repair.js';
import type { Difference } from './review/changes.js';
import { differencesBetween } from './review/diff.js';
import { explain, type Explanation } from './review/explain.js';
import { buildConfiguration, type Configuration } from './settings/configuration.js';
import type { Subject } from './settings/resolve.js';
import type { Diagnostic } from './text/diagnostic.js';

export type { Repair } from './document/repair.js';
export type { Change, Decision, Difference } from './review/changes.js';
export type { Explanation, Rule } from './review/explain.js';
export type { Subject } from './settings/resolve.js';
export { ConfigError, type Diagnostic, formatDiagnostic } from './text/diagnostic.js';

/** An edit gives back text for text, and bytes for bytes. Only bytes keep what is not UTF-8. */
export type ConfContent = string | Uint8Array;
export type Edited<Content extends ConfContent> = Content extends string ? string : Buffer;

export interface ConfFile {
  /** The name that reports give it. */
  file: string;
  content: ConfContent;
}

/** The content of one file, or a file and then its drop-ins. */
export type Conf = ConfContent | readonly ConfFile[];

function documentOf(content: ConfContent, file = 'multipath.conf'): Document {
  return parseDocument(file, typeof content === 'string' ? Buffer.from(content) : content);
}

export function configurationOf(conf: Conf): Configuration {
  const isOne = typeof conf === 'string' || conf instanceof Uint8Array;
  return buildConfiguration(isOne ? [documentOf(conf)] : conf.map(({ file, content }) => documentOf(content, file)));
}

function readable(conf: Conf): Configuration {
  const configuration = configurationOf(conf);
  configuration.documents.forEach(requireReadable);
  return configuration;
}

function like<Content extends ConfContent>(content: Content, bytes: Buffer): Edited<Content> {
  return (typeof content === 'string' ? bytes.toString() : bytes) as Edited<Content>;
}

/** The errors and warnings, in the order of their lines. */
export function checkConf(conf: Conf): Diagnostic[] {
  const configuration = configurationOf(conf);
  return lint(configuration.documents, configuration);
}

/** What differs in effect. It is empty if nothing does. */
export function diffConf(before: Conf, after: Conf): Difference[] {
  return differencesBetween(readable(before), readable(after));
}

export function explainConf(conf: Conf, disk: Subject): Explanation {
  return explain(readable(conf), disk);
}

/** Repairs each error that has only one candidate. */
export function fixConf<Content extends ConfContent>(
  content: Content,
): { content: Edited<Content>; repairs: Repair[] } {
  const repaired = repairDocument(documentOf(content));
  return { content: like(content, repaired.content), repairs: repaired.repairs };
}

/** The value as it is written, or each rule of a blacklist. It is empty if the file lacks the key. */
export function getConf(content: ConfContent, key: string): string[] {
  return getValues(documentOf(content), parseKey(key));
}

export function setConf<Content extends ConfContent>(
  content: Content,
  key: string,
  value?: string | number,
): Edited<Content> {
  return like(content, setValue(documentOf(content), parseKey(key), value?.toString()));
}

export function unsetConf<Content extends ConfContent>(content: Content, key: string, value?: string): Edited<Content> {
  return like(content, unsetValue(documentOf(content), parseKey(key), value));
}
