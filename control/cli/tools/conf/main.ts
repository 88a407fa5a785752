import { describeKeyword, keywordReference } from '../../../../conf/keywords/help.js';
import { KEYWORDS } from '../../../../conf/keywords/keywords.js';
import { dumpConfiguration, printDump } from '../../../../conf/settings/dump.js';
import { didYouMean } from '../../../../conf/text/diagnostic.js';
import { invalid } from '../../../../core/runtime/errors.js';
import { type Command, parseOptions, print, printJson, runSubcommand } from '../../terminal/io.js';
import { check } from './check.js';
import { JSON_OPTION, load, targetOf, USAGE } from './common.js';
import { diff } from './diff.js';
import { fmt, get, set, unset } from './edit.js';
import { explain } from './explain.js';

const COMMANDS: Record<string, Command> = {
  check,
  diff,
  explain,
  get,
  set,
  unset,
  fmt,

  async dump(args, dir) {
    const { values, positionals } = parseOptions(args, JSON_OPTION, USAGE, [0, 1]);
    const dump = dumpConfiguration((await load(targetOf(positionals[0], dir))).configuration);
    if (values.json) printJson(dump);
    else print(printDump(dump));
  },

  async keywords(args) {
    const [name] = parseOptions(args, {}, USAGE, [0, 1]).positionals;
    if (name === undefined) return print(keywordReference());
    const found = KEYWORDS.filter((keyword) => keyword.name === name);
    if (found.length === 0)
      throw invalid(
        `there is no keyword "${name}"; ${didYouMean(
          name,
          KEYWORDS.map((keyword) => keyword.name),
          '"dmstack conf keywords" lists them',
        )}`,
      );
    print(found.map((keyword) => `${describeKeyword(keyword)}\n`).join('\n'));
  },
};

export const run: Command = (args, dir) => runSubcommand(COMMANDS, USAGE, args, dir);
