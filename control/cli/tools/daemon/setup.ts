import { realpathSync } from 'node:fs';
import { resolve } from 'node:path';
import { type Command, parseOptions, print, runSubcommand } from '../../terminal/io.js';

const USAGE = `Usage: dmstack setup systemd
       dmstack setup bash

  systemd  Print a user unit that runs this installation's daemon, in the folder of --dir if that is given.
  bash     Print the script that completes commands, options and device names.

Example: mkdir -p ~/.config/systemd/user && dmstack setup systemd > ~/.config/systemd/user/dmstack.service
`;

/** It learns the words from each command's help, so it needs no upkeep. */
const BASH = String.raw`_dmstack() {
  local typed=$2 tool=("$1") first=1 words
  [[ @{COMP_WORDS[1]} == --dir ]] && tool+=(--dir "@{COMP_WORDS[2]}") first=3
  local command=@{COMP_WORDS[first]}
  COMPREPLY=()
  if ((COMP_CWORD < first)); then
    return
  elif ((COMP_CWORD == first)); then
    words=$("$1" --help | sed -n 's/^  \([a-z-]*\) .*/\1/p'; printf '%s\n' --dir --help --version)
  elif [[ $typed == -* ]]; then
    words=$("$1" "$command" --help 2>/dev/null | grep -o -- '--[a-z][a-z0-9-]*' | sort -u; echo --help)
  elif ((COMP_CWORD == first + 1)); then
    case $command in
      dmsetup) words=$("$1" dmsetup --help | sed -n 's/^  \([a-z_-]*\).*/\1/p') ;;
      multipathd) words=$("@{tool[@]}" multipathd help 2>/dev/null | sed -n 's/^ \([a-z_|]*\).*/\1/p' | tr '|' '\n') ;;
      fault) words=$("@{tool[@]}" multipathd show paths raw format %d 2>/dev/null) ;;
      mount|attach|detach) words=$("@{tool[@]}" dmsetup ls 2>/dev/null | cut -sf1) ;;
      *) words=$("$1" "$command" --help 2>/dev/null | sed -n 's/^\(Usage:\)\? *dmstack [a-z-]* \([a-z][a-z|]*\).*/\2/p' | tr '|' '\n') ;;
    esac
  elif [[ $command == dmsetup || $command == vdo ]]; then
    words=$("@{tool[@]}" dmsetup ls 2>/dev/null | cut -sf1)
  fi
  # Not compgen -W, which would run what a device's name holds.
  local word
  while IFS= read -r word; do
    [[ -n $word && $word == "$typed"* ]] && COMPREPLY+=("$(printf %q "$word")")
  done <<<"$words"
}
complete -o default -F _dmstack dmstack
`.replaceAll('@{', '${');

function unitWord(word: string): string {
  return JSON.stringify(word).replace(/[%$]/g, '$&$&');
}

/** A name that an upgrade keeps. pnpm's link does, and what it leads to does not. A link in PATH may end with its shell. */
function installedProgram(): string {
  const program = process.argv[1]!;
  return program.includes('/node_modules/dmstack/') ? program : realpathSync(program);
}

function unit(dir = process.env.DMSTACK_DIR): string {
  const command = [process.execPath, installedProgram(), ...(dir ? ['--dir', resolve(dir)] : []), 'daemon'];
  return `[Unit]
Description=dmstack: device-mapper, multipath and volumes over NBD

[Service]
Type=notify
# Without the native addon, the daemon's notices come from systemd-notify.
NotifyAccess=all
# After an upgrade, "dmstack restart" runs this anew in the same process, and keeps the clients.
ExecStart=${command.map(unitWord).join(' ')}
ExecReload=kill -HUP $MAINPID
Environment=DMSTACK_LOG=journal
WatchdogSec=60
Restart=on-failure
# Stopping flushes, which may take as long as the disks need.
TimeoutStopSec=10min
LimitNOFILE=65536
NoNewPrivileges=yes

[Install]
WantedBy=default.target
`;
}

const COMMANDS: Record<string, Command> = {
  systemd: async (args, dir) => {
    parseOptions(args, {}, USAGE);
    return print(unit(dir));
  },
  bash: async (args) => {
    parseOptions(args, {}, USAGE);
    return print(BASH);
  },
};

export const run: Command = (args, dir) => runSubcommand(COMMANDS, USAGE, args, dir);
