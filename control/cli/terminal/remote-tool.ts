import { ToolClient } from '../../multipath/multipathd/protocol.js';
import { locateFolder } from '../../system/site/folder.js';
import { complain, print } from './io.js';

/** Runs a tool inside the daemon, prints what it printed, and resolves with its exit code. */
export async function runRemoteTool(dir: string | undefined, tool: string, args: string[]): Promise<number> {
  const client = new ToolClient(locateFolder(dir).multipathdSocket);
  const { stdout, stderr, exitCode } = await client.run(tool, args).finally(() => client.close());
  print(stdout);
  complain(stderr);
  return exitCode;
}
