import type { TableLine } from '../../../core/mapper/index.js';
import { StackError } from '../../../core/runtime/errors.js';

export class TableSyntaxError extends StackError {
  constructor(readonly line: number) {
    super('EINVAL', `table line ${line}: write START SECTORS TYPE PARAMETERS, with whole numbers below 2^53`);
  }
}

/** Reads a table as dmsetup does: `#` starts a comment, and blank lines do not count. */
export function parseTable(text: string): TableLine[] {
  return text.split(/\r\n|\r|\n/).flatMap((line, index) => {
    const content = line.split('#', 1)[0]!.trim();
    if (content === '') return [];
    const [, start, length, type, parameters = ''] = /^(\d+)\s+(\d+)\s+(\S+)\s*([^]*)$/.exec(content) ?? [];
    if (!type || ![start, length].every((number) => Number.isSafeInteger(Number(number))))
      throw new TableSyntaxError(index + 1);
    return [{ start: Number(start), length: Number(length), type, parameters }];
  });
}

export function formatLine({ start, length, type, parameters }: TableLine): string {
  return `${start} ${length} ${type} ${parameters}`;
}

/** Puts a device's number in place of each word for which `numberOf` has one, also after `meta_device:`. */
export function withDeviceNumbers(
  lines: readonly TableLine[],
  numberOf: (word: string) => string | undefined,
): TableLine[] {
  return lines.map((line) => ({
    ...line,
    parameters: line.parameters.replace(
      /(meta_device:)?(\S+)/g,
      (_, option = '', word: string) => `${option}${numberOf(word) ?? word}`,
    ),
  }));
}
