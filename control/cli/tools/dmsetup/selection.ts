// The language of `dmsetup --select`: comparisons of fields, joined by && or "," and by || or "#", with ! and parentheses.
import { regexMatches, regexProblem } from '../../../../conf/text/posix-regex.js';
import { UsageError } from './invocation.js';

const MAX_LENGTH = 4096;

type Test = (valueOf: (field: string) => string | number) => boolean;

const COMPARISONS: Record<string, (value: string | number, wanted: string | number) => boolean> = {
  '=~': (value, wanted) => regexMatches(String(wanted), String(value)),
  '!~': (value, wanted) => !regexMatches(String(wanted), String(value)),
  '=': (value, wanted) => value === wanted,
  '!=': (value, wanted) => value !== wanted,
  '>=': (value, wanted) => value >= wanted,
  '<=': (value, wanted) => value <= wanted,
  '>': (value, wanted) => value > wanted,
  '<': (value, wanted) => value < wanted,
};

/** `isNumeric` throws for an unknown field. An empty selection passes everything. */
export function parseSelection(
  text: string,
  isNumeric: (field: string) => boolean,
): { fields: string[]; passes: Test } {
  const fields: string[] = [];
  let rest = text.trim();
  const mistake = (cause: string): UsageError =>
    new UsageError(`${cause}\nSelection syntax error at '${rest || text}'.`);
  const take = (pattern: RegExp): RegExpExecArray | null => {
    const match = pattern.exec(rest);
    if (match) rest = rest.slice(match[0].length).trimStart();
    return match;
  };

  function comparison(): Test {
    const field = take(/^\w+/)?.[0].toLowerCase();
    if (!field) throw mistake('The name of a field is missing.');
    const numeric = isNumeric(field);
    const operator = take(/^(=~|!~|!=|>=|<=|[=<>])/)?.[0];
    if (!operator) throw mistake(`Compare ${field} with one of ${Object.keys(COMPARISONS).join(' ')}.`);
    if (numeric ? operator.includes('~') : /[<>]/.test(operator))
      throw mistake(`${operator} does not go with ${field}, which is ${numeric ? 'a number' : 'text'}.`);
    const enclosed = operator.includes('~')
      ? take(/^(?:\(([^)]*)\)|\{([^}]*)\}|\[([^\]]*)\])(?=\s*($|[,&|#)]))/)
      : null;
    const value = (enclosed ?? take(/^(?:"([^"]*)"|'([^']*)'|([^\s,&|#)"']*))/)!)
      .slice(1, 4)
      .find((part) => part !== undefined)!;
    if (numeric && !/^\d+$/.test(value)) throw mistake(`Failed to parse numeric value for selection field ${field}.`);
    if (operator.includes('~') && regexProblem(value))
      throw mistake(`The expression is not valid: ${regexProblem(value)}.`);
    fields.push(field);
    return (valueOf) => COMPARISONS[operator]!(valueOf(field), numeric ? Number(value) : value);
  }

  function term(): Test {
    if (take(/^!/)) {
      const negated = term();
      return (valueOf) => !negated(valueOf);
    }
    if (!take(/^\(/)) return comparison();
    const inner = anyOf();
    if (!take(/^\)/)) throw mistake('A ")" is missing.');
    return inner;
  }

  function allOf(): Test {
    const terms = [term()];
    while (take(/^(&&|,)/)) terms.push(term());
    return (valueOf) => terms.every((test) => test(valueOf));
  }

  function anyOf(): Test {
    const terms = [allOf()];
    while (take(/^(\|\||#)/)) terms.push(allOf());
    return (valueOf) => terms.some((test) => test(valueOf));
  }

  if (text.length > MAX_LENGTH) throw new UsageError(`A selection may have ${MAX_LENGTH} characters.`);
  const passes = rest === '' ? () => true : anyOf();
  if (rest !== '') throw mistake('Join comparisons with && or ||.');
  return { fields, passes };
}
