// Builds before packing. When npm installs a git URL globally, it hands --global on to its preparation of the clone.
// That leaves the clone without build tools and, unless --install-links is given, installs a link to it, which then dangles.
import { existsSync } from 'node:fs';
import { npm } from './npm.js';

const { _PACOTE_NO_PREPARE_: cloning, npm_config_global: isGlobal, npm_config_install_links: copies } = process.env;
if (cloning && isGlobal === 'true' && copies !== 'true') {
  console.error('npm cannot install a git URL globally as it is. Add --install-links to the command.');
  process.exit(1);
}

const HERE = ['--global=false', '--prefix=.'];
if (!existsSync('node_modules/typescript')) npm('ci', '--include=dev', '--ignore-scripts', ...HERE);
npm('run', '--silent', 'build', ...HERE);
