import { createReadStream } from 'node:fs';
import { stat } from 'node:fs/promises';
import { SaxesParser } from 'saxes';
import { decoderOf } from '../../../conf/text/encoding.js';
import { at, invalid, StackError } from '../../../core/runtime/errors.js';
import { Arguments } from '../../../core/target-api/arguments.js';
import { Progress } from '../terminal/progress.js';

const MAX_CHARACTERS_BETWEEN_TAGS = 2 ** 20;

export class Element {
  constructor(
    readonly name: string,
    private readonly attributes: Record<string, string>,
  ) {}

  word(key: string, fallback?: string): Arguments {
    const value = this.attributes[key]?.trim() ?? fallback;
    if (value === undefined) throw invalid(`<${this.name}> lacks the attribute ${key}`);
    return new Arguments([value]);
  }

  number(key: string, max: number, fallback?: string): number {
    return this.word(key, fallback).integer(key, 0, max);
  }

  truth(key: string): boolean {
    return this.word(key).choice(key, ['true', 'false']) === 'true';
  }
}

/** One kind of XML, and what to do with it. */
export interface Grammar {
  /** The command that writes it. */
  readonly writer: string;
  /** What each element may hold. The root is under `''`. */
  readonly children: ReadonlyMap<string, readonly string[]>;
  open(element: Element): Promise<void> | void;
  close?(name: string): Promise<void> | void;
}

/** Its message names the file already. */
export class UnreadableInput extends StackError {}

/** A file, or stdin for `-`. */
export async function* reading(name: string, quiet: boolean): AsyncGenerator<Buffer> {
  const progress = new Progress('reading');
  try {
    const size = name === '-' || quiet ? 0 : (await stat(name)).size;
    let done = 0;
    for await (const bytes of (name === '-' ? process.stdin : createReadStream(name)) as AsyncIterable<Buffer>) {
      if (size > 0) progress.update((done += bytes.length), size);
      yield bytes;
    }
  } catch (error) {
    const { code, message } = at(name, error);
    throw new UnreadableInput(code, message);
  } finally {
    progress.end();
  }
}

async function* textOf(file: string, source: AsyncIterable<Buffer>): AsyncGenerator<string> {
  const decode = decoderOf(file);
  for await (const bytes of source) yield decode(bytes);
  yield decode();
}

/** Streams XML through a grammar. Errors give `file` and the line. */
export async function readElements(file: string, source: AsyncIterable<Buffer>, grammar: Grammar): Promise<void> {
  const parser = new SaxesParser({ fileName: file, xmlns: false } as const);
  /** Without attributes, the end of an element. */
  const tags: { name: string; attributes?: Record<string, string>; line: number }[] = [];
  const parents: string[] = [];
  const take = async ({ name, attributes }: (typeof tags)[number]): Promise<void> => {
    if (!attributes) {
      parents.pop();
      return grammar.close?.(name);
    }
    const allowed = grammar.children.get(parents.at(-1) ?? '') ?? [];
    if (!allowed.includes(name))
      throw invalid(`<${name}> does not belong here; expected ${allowed.join(' or ') || 'no element'}`);
    parents.push(name);
    return grammar.open(new Element(name, attributes));
  };
  parser.on('opentag', ({ name, attributes }) => tags.push({ name, attributes, line: parser.line }));
  parser.on('closetag', ({ name }) => tags.push({ name, line: parser.line }));
  parser.on('error', ({ message }) => {
    throw invalid(`${message} It must be XML as "${grammar.writer}" writes it`);
  });
  let sinceTag = 0;
  for await (const text of textOf(file, source)) {
    parser.write(text);
    sinceTag = tags.length > 0 ? 0 : sinceTag + text.length;
    if (sinceTag > MAX_CHARACTERS_BETWEEN_TAGS)
      throw invalid(`${file}:${parser.line}: a tag or comment is over 1 MiB long`);
    for (const tag of tags.splice(0))
      await take(tag).catch((error: unknown) => Promise.reject(at(`${file}:${tag.line}`, error)));
  }
  parser.close();
}
