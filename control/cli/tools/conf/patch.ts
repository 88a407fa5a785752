import { print } from '../../terminal/io.js';

/** The search for the shortest patch costs the square of its length. */
const MAX_SEARCHED_EDITS = 500;

function linesOf(text: string): string[] {
  return text.match(/[^\n]*\n|[^\n]+/g) ?? [];
}

function marked(mark: string, line: string): string {
  return line.endsWith('\n') ? mark + line : `${mark}${line}\n\\ No newline at end of file\n`;
}

/** One hunk that sets each line beside its successor. It reads well where lines keep their order, as they do in formatting. */
function lineByLine(file: string, before: string[], after: string[]): string {
  const rangeOf = ({ length }: string[]): string => `${Math.min(1, length)},${length}`;
  const patch = [`--- ${file}\n+++ ${file}\n@@ -${rangeOf(before)} +${rangeOf(after)} @@\n`];
  for (let i = 0, j = 0; i < before.length || j < after.length;) {
    const old = before[i];
    const fresh = after[j];
    const isBlankOnlyOnce = (old?.trim() === '') !== (fresh?.trim() === '');
    const removes = old !== undefined && (fresh === undefined || !isBlankOnlyOnce || old.trim() === '');
    const adds = fresh !== undefined && (old === undefined || !isBlankOnlyOnce || fresh.trim() === '');
    if (old === fresh) patch.push(marked(' ', old!));
    else patch.push(removes ? marked('-', old) : '', adds ? marked('+', fresh) : '');
    i += Number(removes);
    j += Number(adds);
  }
  return patch.join('');
}

export async function printPatch(file: string, before: Buffer, after: Buffer): Promise<void> {
  if (before.equals(after)) return;
  const { createTwoFilesPatch } = await import('diff');
  const old = before.toString();
  const fresh = after.toString();
  const shortest = createTwoFilesPatch(file, file, old, fresh, undefined, undefined, {
    maxEditLength: MAX_SEARCHED_EDITS,
  });
  const patch = shortest ?? lineByLine(file, linesOf(old), linesOf(fresh));
  print(patch.replace(/^(Index: .*\n)?=+\n|\r(?=\n)/g, ''));
}
