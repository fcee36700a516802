// Installs the Debian packages of system-packages.json. The tests run private daemons, so no service may start.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { basename, resolve } from 'node:path';
import { step } from './workspace.js';

const TOOLS = JSON.parse(readFileSync('scripts/system-packages.json', 'utf8'));
const PATH = `${process.env.PATH}:/usr/local/sbin:/usr/sbin:/sbin`;
const INSTALL = ['install', '-y', '--no-install-recommends'];

// Debian asks this program before it starts a service. Should a crash leave ours behind, it denies nothing.
const POLICY = '/usr/sbin/policy-rc.d';
const EARLIER_POLICY = `${POLICY}.before-flowprism`;
const OUR_POLICY = `#!/bin/sh
[ -z "$FLOWPRISM_INSTALLING" ] || exit 101
[ ! -x ${EARLIER_POLICY} ] || exec ${EARLIER_POLICY} "$@"
`;

/** A package without a program is known by an absolute path. */
const has = (program) => PATH.split(':').some((folder) => existsSync(resolve(folder, program)));
const linesOf = (program, ...args) =>
  (
    spawnSync(program, args, { encoding: 'utf8', maxBuffer: 2 ** 26, env: { ...process.env, PATH } })
      .stdout ?? ''
  ).split('\n');

function installedPackages() {
  const lines = linesOf('dpkg-query', '--show', '--showformat=${db:Status-Status} ${binary:Package}\n');
  return lines.filter((line) => line.startsWith('installed ')).map((line) => line.split(' ')[1]);
}

function withServicesDenied(work) {
  if (existsSync(POLICY) && readFileSync(POLICY, 'utf8') !== OUR_POLICY) renameSync(POLICY, EARLIER_POLICY);
  writeFileSync(POLICY, OUR_POLICY, { mode: 0o755 });
  // Ctrl-C ends apt-get; this process stays to put things back.
  const stay = () => {};
  process.on('SIGINT', stay);
  try {
    work({ PATH, FLOWPRISM_INSTALLING: '1', DEBIAN_FRONTEND: 'noninteractive', NEEDRESTART_SUSPEND: '1' });
  } finally {
    rmSync(POLICY);
    if (existsSync(EARLIER_POLICY)) renameSync(EARLIER_POLICY, POLICY);
    process.off('SIGINT', stay);
  }
}

/** Keeps the services of these packages from starting at the next boot. */
function disableServices(packages) {
  for (const file of packages.length > 0 ? linesOf('dpkg-query', '--listfiles', ...packages) : []) {
    if (/^\/etc\/init\.d\/[^/]+$/.test(file)) linesOf('update-rc.d', basename(file), 'disable');
    if (!/\/systemd\/system\/[^/@]+\.(service|socket|timer)$/.test(file)) continue;
    if (has('systemctl')) linesOf('systemctl', 'disable', basename(file));
    else
      linesOf('env', 'DPKG_MAINTSCRIPT_PACKAGE=flowprism', 'deb-systemd-helper', 'disable', basename(file));
  }
}

/** Installs what is missing of these tools, or else names the command that would. */
export function getTools(names = Object.keys(TOOLS)) {
  const missing = () => [
    ...new Set(names.filter((name) => !has(TOOLS[name].program)).map((name) => TOOLS[name].package)),
  ];
  if (missing().length === 0) return;
  const obstacle = !has('apt-get')
    ? 'this system has no apt-get'
    : process.getuid() !== 0 && 'that takes root';
  if (!obstacle) {
    console.error(`Installing Debian packages, with their services off: ${missing().join(' ')}`);
    const before = new Set(installedPackages());
    withServicesDenied((env) => {
      const apt = (...args) =>
        step('apt-get', ['-qq', '-o', 'DPkg::Lock::Timeout=300', '-o', 'Dpkg::Use-Pty=0', ...args], env);
      apt('update');
      // One package that this release lacks must not keep out the others.
      const offered = missing().filter((name) =>
        linesOf('apt-cache', 'policy', name).some((line) => /^\s+\d+ \S+:/.test(line)),
      );
      if (offered.length > 0) apt(...INSTALL, ...offered);
    });
    disableServices(installedPackages().filter((name) => !before.has(name)));
    if (missing().length === 0) return;
  }
  console.error(
    `Some packages are missing and cannot be installed: ${obstacle || 'apt-get failed'}. On Debian, run`,
  );
  console.error(`  sudo apt-get ${INSTALL.join(' ')} ${missing().join(' ')}\nGoing on without them.`);
}

/** A demo or benchmark lists its tools in needs.json. */
export function getToolsFor(folder) {
  if (existsSync(`${folder}/needs.json`)) getTools(JSON.parse(readFileSync(`${folder}/needs.json`, 'utf8')));
}
