import { createInterface } from 'node:readline';
import { invalid } from '../../../../core/runtime/errors.js';
import { type Command, wantsHelp } from '../../terminal/io.js';
import { runRemoteTool } from '../../terminal/remote-tool.js';

const USAGE = `Usage: dmstack multipathd COMMAND... | -k"COMMAND" | -k

Sends a command to the path monitor. With -k alone, or nothing, it prompts for commands.
"dmstack multipathd help" lists them. To run the monitor, use "dmstack daemon".

Example: dmstack multipathd show maps json
`;

async function prompt(dir: string | undefined): Promise<void> {
  const lines = createInterface({ input: process.stdin, output: process.stdout, prompt: 'multipathd> ' });
  let open = true;
  lines.on('close', () => (open = false)).prompt();
  try {
    for await (const line of lines) {
      if (['quit', 'exit'].includes(line.trim())) break;
      if (line.trim() !== '') await runRemoteTool(dir, 'multipathd', [line]);
      if (open) lines.prompt();
    }
  } finally {
    lines.close();
    process.stdin.destroy();
  }
}

export const run: Command = async (args, dir) => {
  if (wantsHelp(args, USAGE)) return 0;
  const [first = '-k', ...rest] = args;
  if (first.startsWith('-') && !first.startsWith('-k')) throw invalid(`multipathd ${first} is not supported\n${USAGE}`);
  const quoted = (words: string[]): string[] => words.map((word) => (/\s/.test(word) ? `"${word}"` : word));
  const words =
    first === '-k' && rest.length === 1
      ? rest
      : first.startsWith('-k')
        ? [first.slice(2), ...quoted(rest)]
        : quoted(args);
  const line = words.join(' ').trim();
  return line === '' ? prompt(dir) : runRemoteTool(dir, 'multipathd', [line]);
};
