// The syntax of LVM's metadata: `key = value`, `key = [value, …]` and `name { … }`.
import { Damage } from '../../runtime/errors.js';

const MAX_DEPTH = 16;

type Scalar = string | number;

export class Section {
  readonly sections = new Map<string, Section>();
  readonly values = new Map<string, Scalar | Scalar[]>();

  text(key: string): string | undefined {
    const value = this.values.get(key);
    return typeof value === 'string' ? value : undefined;
  }

  number(key: string): number | undefined {
    const value = this.values.get(key);
    return typeof value === 'number' ? value : undefined;
  }

  list(key: string): Scalar[] {
    const value = this.values.get(key);
    return Array.isArray(value) ? value : [];
  }

  /** The sections inside the one of that name. */
  children(key: string): [string, Section][] {
    return [...(this.sections.get(key)?.sections ?? [])];
  }
}

function malformed(): Damage {
  return new Damage("LVM's metadata is malformed");
}

function* tokensOf(text: string): Generator<string, undefined> {
  for (const [token] of text.matchAll(/#[^\n]*|"[^"\\]*(?:\\[^][^"\\]*)*"|[^\s\0#"{}[\]=,]+|[^\s\0,]/g))
    if (!token.startsWith('#')) yield token;
}

function scalarOf(token: string | undefined): Scalar {
  if (token === undefined || /^["{}[\]=]$/.test(token)) throw malformed();
  if (token.startsWith('"')) return token.slice(1, -1).replace(/\\([^])/g, '$1');
  return /^-?\d+$/.test(token) ? Number(token) : token;
}

export function parseText(text: string): Section {
  const tokens = tokensOf(text);
  const next = (): string | undefined => tokens.next().value;
  const readValue = (): Scalar | Scalar[] => {
    const first = next();
    if (first !== '[') return scalarOf(first);
    const list: Scalar[] = [];
    for (let token = next(); token !== ']'; token = next()) list.push(scalarOf(token));
    return list;
  };
  const readSection = (depth: number): Section => {
    const section = new Section();
    for (let key = next(); key !== (depth === 0 ? undefined : '}'); key = next()) {
      const sign = next();
      if (key !== undefined && sign === '=') section.values.set(key, readValue());
      else if (key !== undefined && sign === '{' && depth < MAX_DEPTH)
        section.sections.set(key, readSection(depth + 1));
      else throw malformed();
    }
    return section;
  };
  return readSection(0);
}
