/** The only commands of shell blocks that are not run, each with its reason. */
export const NOT_RUN = [
  { page: 'README.md', command: 'npm test', reason: 'It is what runs this test.' },
  {
    page: 'docs/operations.md',
    command: 'systemctl enable --now flowprism',
    reason:
      "It needs systemd as the first process. The guide starts the installed unit's command as the unit's user.",
  },
  {
    page: 'docs/migration.md',
    command: 'fvctl -f pw save-config config.json',
    reason: 'It asks a running FlowVisor, which no registry offers. The guide writes such a file.',
  },
];
