"""Serves files as S3 does, but only to the access key that the folder's file `key` names."""

from pathlib import Path

from servers import Files, serve


class Keyed(Files):
    def refusal(self):
        scope = Path(self.directory, "key").read_text()
        is_known = f"Credential={scope.split()[0]}/" in self.headers.get("Authorization", "")
        is_local = f"/{scope.split()[1]}/s3/" in self.headers.get("Authorization", "")
        return None if is_known and is_local else 403


if __name__ == "__main__":
    serve(Keyed)
