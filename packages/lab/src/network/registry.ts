/* Each running lab has a folder, named after it, in a folder of its user's. That is how other processes find it. */
import { randomBytes } from 'node:crypto';
import { lstatSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { LabPlan } from '../description/plan.ts';
import { scratchRoot } from '../processes/scratch.ts';
import { isAlive, type SandboxAddress } from './sandbox.ts';

const RECORD_VERSION = 1;
const RECORD_FILE = 'lab.json';
/** A folder with no record is that of a lab on its way up, unless it is older than this. */
const STARTING_MS = 60_000;

export interface LabRecord {
  name: string;
  sandbox: SandboxAddress;
  plan: LabPlan;
}

function labsFolder(): string {
  const uid = process.getuid!();
  const folder = join(scratchRoot(), `flowprism-labs-${uid}`);
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  const found = lstatSync(folder);
  if (!found.isDirectory() || found.uid !== uid || found.mode & 0o022) {
    throw new Error(`${folder} is not a folder of yours alone; remove it, or set TMPDIR`);
  }
  return folder;
}

function readRecord(dir: string): (LabRecord & { version: number }) | undefined {
  try {
    return JSON.parse(readFileSync(join(dir, RECORD_FILE), 'utf8')) as LabRecord & { version: number };
  } catch {
    return undefined;
  }
}

/** Makes the folder of a new lab, replacing one that a power cut left behind. */
export function claimLab(name = `lab-${randomBytes(4).toString('hex')}`): { name: string; dir: string } {
  const dir = join(labsFolder(), name);
  const found = lstatSync(dir, { throwIfNoEntry: false });
  const record = readRecord(dir);
  if (found && (record ? !isAlive(record.sandbox) : Date.now() - found.mtimeMs > STARTING_MS)) {
    rmSync(dir, { recursive: true, force: true });
  }
  try {
    mkdirSync(dir, { mode: 0o700 });
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'EEXIST') throw error;
    const remedy = `end it with "flowprism lab down ${name}", or give this one another --name`;
    throw new Error(`a lab named ${name} is up already; ${remedy}`, { cause: error });
  }
  return { name, dir };
}

export function recordLab(record: LabRecord): void {
  const file = join(record.sandbox.dir, RECORD_FILE);
  writeFileSync(`${file}.new`, JSON.stringify({ version: RECORD_VERSION, ...record }));
  renameSync(`${file}.new`, file);
}

/** This user's running labs. */
export function runningLabs(): LabRecord[] {
  const folder = labsFolder();
  return readdirSync(folder)
    .sort()
    .flatMap((name) => readRecord(join(folder, name)) ?? [])
    .filter((record) => record.version === RECORD_VERSION && isAlive(record.sandbox));
}
